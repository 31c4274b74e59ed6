package diskimage

import (
	"context"
	"io"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/compression"
)

// maxWrappers allows for a compressed disk in a compressed archive, and one more.
// A file can be made that unpacks to itself.
const maxWrappers = 4

// wrapper returns the kind of compression or archive that is to be taken off the
// content, or nil.
func (s sample) wrapper(given Format) *container {
	if kind := s.container(); kind != nil && (kind.codec != nil || kind == tarArchive) && given != Raw && !s.isFixedVHD() {
		return kind
	}
	return nil
}

func (f *imageFile) isSequential(given Format) bool { return f.piped || f.wrapper(given) != nil }

// inputOf returns the file's bytes, and sets how progress through them is told.
func (i *Image) inputOf(ctx context.Context, file *imageFile) *input {
	if file.piped {
		in := newInput(ctx, pipeReader{ctx, file.File}, file.name, 0)
		i.reportProgress = func(w Callbacks) { w.progress(in.taken, unknownTotal) }
		return in
	}
	whole := io.NewSectionReader(file, 0, file.length)
	in := newInput(ctx, whole, file.name, file.length)
	in.file = whole
	i.reportProgress = func(w Callbacks) {
		position, _ := whole.Seek(0, io.SeekCurrent) // never fails
		w.progress(position, file.length)
	}
	return in
}

// unpack takes every wrapper off the input, and returns the image that was inside.
func (i *Image) unpack(ctx context.Context, in *input) (*input, error) {
	for {
		_, start, err := in.peek()
		if err != nil {
			return nil, err
		}
		kind := start.wrapper(i.options.Format)
		if kind != nil && hintOf(in.name).format == Raw {
			i.warnf("its name says raw, but it was unpacked as %s, which its content says; --format raw overrides that", kind.what)
		}
		switch {
		case kind == nil:
			return in, i.checkChoice()
		case len(i.Packing) == maxWrappers:
			return nil, fault.Invalid.Errorf("it is packed more than %d times over; unpack it first", maxWrappers)
		case kind.codec != nil:
			i.Packing = append(i.Packing, kind.codec.Name)
			in, err = decompress(ctx, in, kind.codec)
		case i.Member != "":
			return nil, fault.Invalid.Errorf("it is an archive within an archive; extract it first")
		default:
			i.Packing = append(i.Packing, "tar")
			if in, err = i.extract(ctx, in); err == nil {
				i.Member = in.name
			}
		}
		if err != nil {
			return nil, err
		}
	}
}

func (i *Image) checkChoice() error {
	if i.options.Disk != "" && i.Member == "" {
		return fault.Invalid.Errorf("it is not read as an archive, so --disk has nothing to choose from")
	}
	return nil
}

func decompress(ctx context.Context, in *input, codec *compression.Codec) (*input, error) {
	what := codec.Name + " stream"
	content, err := codec.NewReader(in)
	if err != nil {
		return nil, in.explain(what, err)
	}
	return in.inner(ctx, what, content, decompressedName(in.name), 0, in.skipRest), nil
}
