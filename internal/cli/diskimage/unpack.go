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
		f := newInput(ctx, pipeReader{ctx, file.File}, file.name, 0)
		i.reportProgress = func(w Callbacks) { w.progress(f.taken, unknownTotal) }
		return f
	}
	whole := io.NewSectionReader(file, 0, file.length)
	f := newInput(ctx, whole, file.name, file.length)
	f.file = whole
	i.reportProgress = func(w Callbacks) {
		position, _ := whole.Seek(0, io.SeekCurrent) // never fails
		w.progress(position, file.length)
	}
	return f
}

// unpack takes every wrapper off f, and returns the image that was inside.
func (i *Image) unpack(ctx context.Context, f *input) (*input, error) {
	for {
		_, start, err := f.peek()
		if err != nil {
			return nil, err
		}
		kind := start.wrapper(i.options.Format)
		if kind != nil && hintOf(f.name).format == Raw {
			i.warnf("its name says raw, but it was unpacked as %s, which its content says; --format raw overrides that", kind.what)
		}
		switch {
		case kind == nil:
			return f, i.checkChoice()
		case len(i.Packing) == maxWrappers:
			return nil, fault.Invalid.Errorf("it is packed more than %d times over; unpack it first", maxWrappers)
		case kind.codec != nil:
			i.Packing = append(i.Packing, kind.codec.Name)
			f, err = decompress(ctx, f, kind.codec)
		case i.Member != "":
			return nil, fault.Invalid.Errorf("it is an archive within an archive; extract it first")
		default:
			i.Packing = append(i.Packing, "tar")
			if f, err = i.extract(ctx, f); err == nil {
				i.Member = f.name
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

func decompress(ctx context.Context, f *input, codec *compression.Codec) (*input, error) {
	what := codec.Name + " stream"
	content, err := codec.NewReader(f)
	if err != nil {
		return nil, f.explain(what, err)
	}
	return f.inner(ctx, what, content, decompressedName(f.name), 0, f.skipRest), nil
}
