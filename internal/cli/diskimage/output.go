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
)

// OutputOptions say how to write an image.
type OutputOptions struct {
	Format  Format // empty: what the name says, or else raw
	Replace bool   // take the place of an existing file
	// Guard can refuse the path that is about to be written. For a descriptor,
	// it gets a path of the file behind it.
	Guard func(path string) error
}

// Output is an image being written.
type Output struct {
	name string // for messages
	size int64
	to   destination
}

// A destination takes a disk's data in rising order.
type destination interface {
	io.WriterAt
	commit() error
	discard() // undoes what it can, unless commit has succeeded
}

// Create starts an image of a disk of size bytes: a sparse raw or qcow2 file, or
// a raw stream if path is Standard, a descriptor or a pipe.
func Create(ctx context.Context, path string, size int64, options OutputOptions) (*Output, error) {
	o := &Output{name: fmt.Sprintf("%q", path), size: size}
	if path == Standard {
		o.name = "standard output"
	}
	if options.Guard == nil {
		options.Guard = func(string) error { return nil }
	}
	var err error
	if fd, ok := inheritedDescriptor(path, unix.Stdout); ok {
		o.to, err = createOnDescriptor(ctx, fd, size, options)
	} else {
		o.to, err = createAtPath(ctx, path, size, options)
	}
	if err != nil {
		return nil, o.describe(err)
	}
	return o, nil
}

func createOnDescriptor(ctx context.Context, fd int, size int64, options OutputOptions) (destination, error) {
	// On a copy of standard output, a broken pipe is an error and not a signal,
	// so the command can still clean up and say what happened.
	file, err := adopt(fd)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(options.Guard(file.Name()), checkStreamable(file.Name(), options.Format)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return streamUnlessTerminal(ctx, file, size)
}

func createAtPath(ctx context.Context, path string, size int64, options OutputOptions) (destination, error) {
	if path == "" || strings.HasSuffix(path, "/") {
		return nil, fault.Invalid.Errorf("it names a directory; name a file to write")
	}
	path, err := absolute(path)
	if err != nil {
		return nil, err
	}
	if err := options.Guard(path); err != nil {
		return nil, err
	}
	switch info, err := os.Stat(path); {
	case err != nil:
	case info.Mode().Type() == fs.ModeDevice:
		return nil, fault.Invalid.Errorf("it is a block device; to overwrite it, export to - and redirect that")
	case info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0:
		if err := checkStreamable(path, options.Format); err != nil {
			return nil, err
		}
		file, err := openPipe(ctx, path)
		if err != nil {
			return nil, err
		}
		return streamUnlessTerminal(ctx, file, size)
	}
	format, err := formatToWrite(path, options.Format)
	if err != nil {
		return nil, err
	}
	return createFile(ctx, path, format, size, options.Replace)
}

// formatToWrite returns the format that was given or that the name promises,
// provided that we can keep the promise.
func formatToWrite(path string, given Format) (Format, error) {
	name := claimOf(path)
	format := cmp.Or(given, name.format, Raw)
	switch kind := name.foreign; {
	case kind != nil && kind.compressor != "": // --format speaks only of what is inside
		return "", fault.Invalid.Errorf("the name promises %s, and export does not compress; export to - and pipe that through %s, or choose another name", kind.what, kind.compressor)
	case kind != nil && given == "":
		return "", fault.Invalid.Errorf("the name promises %s, but export writes only raw or qcow2; choose another name, or give --format", kind.what)
	case format != Raw && format != QCOW2:
		return "", fault.Invalid.Errorf("cannot write the format %s; export raw or qcow2, and convert that with qemu-img", format.Name())
	}
	return format, nil
}

func checkStreamable(path string, given Format) error {
	format, err := formatToWrite(path, given)
	if err == nil && format != Raw {
		return fault.Invalid.Errorf("%s cannot be written as a stream; export to a file by its name, or give --format raw", format.Name())
	}
	return err
}

func streamUnlessTerminal(ctx context.Context, file *os.File, size int64) (destination, error) {
	if term.IsTerminal(int(file.Fd())) {
		return nil, errors.Join(fault.Invalid.Errorf("it is a terminal; redirect it to a file or a pipe"), file.Close())
	}
	return newStream(ctx, file, size), nil
}

func (o *Output) describe(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return fault.NoSpace.Errorf("write %s: its filesystem or device is full; free some space, or write elsewhere", o.name)
	case errors.Is(err, unix.EPIPE):
		return fmt.Errorf("write %s: its reader went away before the end of the disk", o.name)
	default:
		return fmt.Errorf("write %s: %w", o.name, err)
	}
}

// Write is the image's extent.Sink.
func (o *Output) Write(offset int64, data []byte) error {
	if offset+int64(len(data)) > o.size {
		return o.describe(fault.Conflict.Errorf("the disk grew in the meantime; try again"))
	}
	_, err := o.to.WriteAt(data, offset)
	return o.describe(err)
}

// Commit completes the image, and makes a file durable under its name.
func (o *Output) Commit() error { return o.describe(o.to.commit()) }

// Discard removes the image, unless it was committed.
func (o *Output) Discard() { o.to.discard() }
