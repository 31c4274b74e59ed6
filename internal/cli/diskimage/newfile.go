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

// A newFile is a sparse image that has a temporary name until it is committed,
// so a file of the final name is always whole.
type newFile struct {
	disk          // nil once closed
	path, partial string
	replace       bool
}

type disk interface {
	io.WriterAt
	io.Closer
	Sync() error
}

var errTaken = fault.Conflict.Errorf("it exists; choose another name, or replace it with --force")

func createFile(ctx context.Context, path string, format Format, size int64, replace bool) (*newFile, error) {
	if err := checkReplaceable(path, replace); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(filepath.Dir(path), "vhost-dedup-*.partial")
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("cannot create a file in %q: %w", filepath.Dir(path), pathErr.Err)
	} else if err != nil {
		return nil, err
	}
	f := &newFile{disk: file, path: path, partial: file.Name(), replace: replace}
	if format == Raw {
		err = file.Truncate(size)
	} else {
		err = f.formatQCOW2(ctx, size)
	}
	if err != nil {
		f.discard()
		return nil, err
	}
	return f, nil
}

func checkReplaceable(path string, replace bool) error {
	switch info, err := os.Lstat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fault.Invalid.Errorf("it is not a regular file; name a file to write")
	case !replace:
		return errTaken
	}
	if old, err := os.Open(path); err == nil {
		defer old.Close()
		if writtenByQEMU(old) { // its guest would go on writing to a file that has no name
			return errWrittenByQEMU
		}
	}
	return nil
}

func (f *newFile) formatQCOW2(ctx context.Context, size int64) error {
	create := newTool(ctx, "qemu-img", "create", "-q", "-f", string(QCOW2), f.partial, strconv.FormatInt(size, 10))
	if err := create.Run(); err != nil {
		return create.explain(err)
	}
	served, err := openNBD(ctx, layer{Filename: f.partial, Format: QCOW2}, "--cache=writeback")
	if err != nil {
		return err
	}
	file := f.disk
	f.disk = served
	return file.Close()
}

func (f *newFile) commit() error {
	err := errors.Join(f.Sync(), f.Close())
	f.disk = nil
	if err != nil {
		return err
	}
	if err := f.rename(); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(f.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// rename looks at the name again, since it may have been taken in the meantime.
func (f *newFile) rename() error {
	if unix.Renameat2(unix.AT_FDCWD, f.partial, unix.AT_FDCWD, f.path, unix.RENAME_NOREPLACE) == nil {
		return nil
	}
	// Either there is something to replace, or the filesystem lacks that flag.
	if err := checkReplaceable(f.path, f.replace); err != nil {
		return err
	}
	return os.Rename(f.partial, f.path)
}

func (f *newFile) discard() {
	if f.disk != nil {
		_ = f.Close()
	}
	_ = os.Remove(f.partial)
}
