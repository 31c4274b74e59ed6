package diskimage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/compression"
)

// OutputOptions say how to write an image.
type OutputOptions struct {
	Format  Format // empty: what the name says, or else raw
	Replace bool   // take the place of an existing file, or of what a device holds
	// DataBytes is how much of the disk is not holes, which a temporary copy needs room for.
	DataBytes int64
	// Guard can refuse the path that is about to be written. For a descriptor,
	// it gets a path of the file behind it.
	Guard     func(path string) error
	Callbacks Callbacks
}

// Output is an image being written.
type Output struct {
	ctx          context.Context
	name         string // for messages
	offset, size int64
	to           destination
	callbacks    Callbacks
}

// A destination gets every byte of a disk in rising order, as data or as zeros.
type destination interface {
	io.WriterAt
	zero(start, end int64) error
	commit() error
	discard() // undoes what it can, unless commit has succeeded
}

// Create starts an image of a disk of size bytes, in a new file or on a block
// device, or as a stream if path is Standard, a descriptor or a pipe. It is
// compressed if its name says so.
func Create(ctx context.Context, path string, size int64, options OutputOptions) (*Output, error) {
	o := &Output{ctx: ctx, name: fmt.Sprintf("%q", path), size: size, callbacks: options.Callbacks}
	if path == Standard {
		o.name = "standard output"
	}
	if options.Guard == nil {
		options.Guard = func(string) error { return nil }
	}
	var err error
	if fd, ok := inheritedDescriptor(path, unix.Stdout); ok {
		o.to, err = createOnDescriptor(ctx, fd, outputSpec{OutputOptions: options, size: size})
	} else {
		o.to, err = createAtPath(ctx, path, outputSpec{OutputOptions: options, size: size})
	}
	if err != nil {
		return nil, o.describe(err)
	}
	return o, nil
}

func createOnDescriptor(ctx context.Context, fd int, spec outputSpec) (destination, error) {
	// On a copy of standard output, a broken pipe is an error and not a signal,
	// so the command can still clean up and say what happened.
	file, err := dupInherited(fd)
	if err != nil {
		return nil, err
	}
	name := file.Name()
	if isBlockDevice(name) {
		name = "" // it is named after its use, not its content
	}
	if err := cmp.Or(spec.Guard(file.Name()), spec.applyName(name)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return spec.streamTo(ctx, file)
}

func createAtPath(ctx context.Context, path string, spec outputSpec) (destination, error) {
	if path == "" || strings.HasSuffix(path, "/") {
		return nil, fault.Invalid.Errorf("it names a directory; name a file to write")
	}
	path, err := absolute(path)
	if err != nil {
		return nil, err
	}
	if err := spec.Guard(path); err != nil {
		return nil, err
	}
	if isBlockDevice(path) {
		return openDevice(path, spec)
	}
	if err := spec.applyName(path); err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	if err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0 {
		file, err := openPipe(ctx, path)
		if err != nil {
			return nil, err
		}
		return spec.streamTo(ctx, file)
	}
	// Or a mistyped device would become a file in the kernel's memory.
	if err != nil && strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") {
		return nil, fault.NotFound.Errorf("there is no such device")
	}
	return createFile(ctx, path, spec)
}

func (o *Output) describe(err error) error {
	switch {
	case err == nil:
		return nil
	case fault.KindOf(err) == fault.Failed && isFull(err):
		return fault.NoSpace.Errorf("write %s: its filesystem or device is full; free some space, or write elsewhere", o.name)
	case errors.Is(err, unix.EPIPE):
		return fmt.Errorf("write %s: its reader went away before the end of the disk", o.name)
	default:
		return fmt.Errorf("write %s: %w", o.name, err)
	}
}

// Write is the image's extent.Sink.
func (o *Output) Write(offset int64, data []byte) error {
	switch {
	case offset+int64(len(data)) > o.size:
		return o.describe(fault.Conflict.Errorf("the disk grew in the meantime; try again"))
	case offset < o.offset:
		return o.describe(fmt.Errorf("data for offset %d came after that for %d", offset, o.offset))
	}
	if err := o.skipTo(offset); err != nil {
		return o.describe(err)
	}
	n, err := o.to.WriteAt(data, offset)
	o.offset += int64(n)
	o.callbacks.progress(o.offset, o.size)
	return o.describe(withoutPath(err))
}

// skipTo passes over a hole, in steps that show progress and can be interrupted.
func (o *Output) skipTo(end int64) error {
	const stepBytes = 64 << 20
	for o.offset < end {
		next := min(o.offset+stepBytes, end)
		if err := o.ctx.Err(); err != nil {
			return err
		}
		if err := o.to.zero(o.offset, next); err != nil {
			return withoutPath(err)
		}
		o.offset = next
		o.callbacks.progress(o.offset, o.size)
	}
	return nil
}

// Commit completes the image, and makes a file durable under its name.
func (o *Output) Commit() error {
	if err := o.skipTo(o.size); err != nil {
		return o.describe(err)
	}
	return o.describe(o.to.commit())
}

// Discard removes the image, unless it was committed.
func (o *Output) Discard() { o.to.discard() }

// An outputSpec is what an Output is to hold.
type outputSpec struct {
	OutputOptions
	size  int64
	codec *compression.Codec // nil for none
}

// applyName settles the format and the compression that path promises, provided
// that we can keep the promise. A given format speaks only of what is inside.
func (spec *outputSpec) applyName(path string) error {
	name := hintOf(path)
	if name.container != nil && name.container.codec != nil {
		spec.codec, name = name.container.codec, hintOf(name.stem)
	}
	given := spec.Format
	spec.Format = cmp.Or(given, name.format, Raw)
	switch kind := name.container; {
	case kind != nil && kind.remedy == decompressIt:
		return fault.Invalid.Errorf("the name promises %s, but export compresses only once, to .zst, .gz, .xz or .bz2; choose such a name, or export to - and pipe that through its program", kind.what)
	case kind != nil && given == "":
		return fault.Invalid.Errorf("the name promises %s, but export writes only raw or qcow2; choose another name, or give --format", kind.what)
	case spec.Format != Raw && spec.Format != QCOW2:
		return fault.Invalid.Errorf("cannot write the format %s; export raw or qcow2, and convert that with qemu-img", spec.Format.Name())
	}
	return nil
}

// streamTo takes over file, and writes to it in order.
func (spec outputSpec) streamTo(ctx context.Context, file *os.File) (destination, error) {
	if term.IsTerminal(int(file.Fd())) {
		return nil, errors.Join(fault.Invalid.Errorf("it is a terminal; redirect it to a file or a pipe"), file.Close())
	}
	if spec.Format == Raw {
		return newStream(ctx, file, spec.size, spec.codec), nil
	}
	to, err := createQCOW2Stream(ctx, file, spec)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return to, nil
}
