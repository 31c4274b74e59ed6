package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// Output is an image being written. It has a temporary name until Commit, so a
// file of the final name is always whole.
type Output struct {
	path, partial string
	size          int64
	replace       bool
	disk          writer // nil once closed
}

type writer interface {
	io.WriterAt
	io.Closer
	Sync() error
}

// Create starts a sparse raw or qcow2 image of a disk of size bytes. Only with
// replace may it take the place of an existing file.
func Create(ctx context.Context, path string, format Format, size int64, replace bool) (*Output, error) {
	if format != Raw && format != QCOW2 {
		return nil, fault.Invalid.Errorf("cannot write the format %s; export raw or qcow2, and convert that with qemu-img", format)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	switch info, err := os.Lstat(path); {
	case err != nil:
	case !info.Mode().IsRegular():
		return nil, fault.Invalid.Errorf("%q is not a regular file; name a file to write", path)
	case !replace:
		return nil, taken(path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "vhost-dedup-*.partial")
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("cannot create a file in %q: %w", filepath.Dir(path), pathErr.Err)
	} else if err != nil {
		return nil, err
	}
	o := &Output{path: path, partial: file.Name(), size: size, replace: replace, disk: file}
	if format == Raw {
		err = file.Truncate(size)
	} else {
		err = o.formatQCOW2(ctx)
	}
	if err != nil {
		o.Discard()
		return nil, o.describe(err)
	}
	return o, nil
}

func taken(path string) error {
	return fault.Conflict.Errorf("%q exists; choose another name, or replace it with --force", path)
}

func (o *Output) describe(err error) error {
	if errors.Is(err, unix.ENOSPC) {
		return fault.NoSpace.Errorf("write %q: its filesystem is full; free some space, or write elsewhere", o.path)
	}
	return fmt.Errorf("write %q: %w", o.path, err)
}

func (o *Output) formatQCOW2(ctx context.Context) error {
	create := newTool(ctx, "qemu-img", "create", "-q", "-f", string(QCOW2), o.partial, strconv.FormatInt(o.size, 10))
	if err := create.Run(); err != nil {
		return create.explain(err)
	}
	disk, err := openNBD(ctx, o.partial, QCOW2, "--cache=writeback")
	if err != nil {
		return err
	}
	file := o.disk
	o.disk = disk
	return file.Close()
}

// Write is the image's extent.Sink.
func (o *Output) Write(offset int64, data []byte) error {
	if offset+int64(len(data)) > o.size {
		return fault.Conflict.Errorf("the disk grew while %q was being made; try again", o.path)
	}
	if _, err := o.disk.WriteAt(data, offset); err != nil {
		return o.describe(err)
	}
	return nil
}

// Commit makes the image durable under its name.
func (o *Output) Commit() error {
	err := errors.Join(o.disk.Sync(), o.disk.Close())
	o.disk = nil
	if err != nil {
		return o.describe(err)
	}
	if _, err := os.Lstat(o.path); err == nil && !o.replace {
		return taken(o.path)
	}
	if err := os.Rename(o.partial, o.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(o.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Discard removes the image, unless it was committed.
func (o *Output) Discard() {
	if o.disk != nil {
		_ = o.disk.Close()
	}
	_ = os.Remove(o.partial)
}
