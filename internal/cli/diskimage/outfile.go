package diskimage

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// A fileOutput is an image that gets its name when it is committed, so a file of
// that name is always whole.
type fileOutput struct {
	destination // writes to file
	file        *os.File
	path        string
	partial     string // its name meanwhile, if it has one
	replace     bool
}

var errTaken = fault.Conflict.Errorf("it exists; choose another name, or replace it with --force")

func createFile(ctx context.Context, path string, spec outputSpec) (*fileOutput, error) {
	err := checkReplaceable(path, spec.Replace)
	if err != nil {
		return nil, err
	}
	f := &fileOutput{path: path, replace: spec.Replace}
	if f.file, f.partial, err = createTempFile(filepath.Dir(path)); err != nil {
		return nil, err
	}
	if f.destination, err = f.encode(ctx, spec); err != nil {
		f.remove()
		return nil, err
	}
	return f, nil
}

func (f *fileOutput) encode(ctx context.Context, spec outputSpec) (_ destination, err error) {
	if spec.codec == nil && spec.Format == Raw {
		return sparseFile{f.file}, f.file.Truncate(spec.size)
	}
	path := f.partial
	if path == "" {
		if path, err = shareWithTools(f.file); err != nil {
			return nil, err
		}
	}
	if spec.codec == nil {
		return createQCOW2(ctx, path, spec.size)
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0) // a stream closes its own
	if err != nil {
		return nil, err
	}
	return spec.streamTo(ctx, file)
}

// A sparseFile is a raw image that begins as one hole.
type sparseFile struct{ *os.File }

func (sparseFile) zero(int64, int64) error { return nil }
func (f sparseFile) commit() error         { return f.Sync() }
func (sparseFile) discard()                {}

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

func (f *fileOutput) commit() error {
	if err := f.destination.commit(); err != nil {
		return err
	}
	if f.partial == "" { // a link cannot take another file's place, as a rename can
		partial := filepath.Join(filepath.Dir(f.path), strings.Replace(partialPattern, "*", rand.Text(), 1))
		if err := unix.Linkat(unix.AT_FDCWD, descriptorName(f.file), unix.AT_FDCWD, partial, unix.AT_SYMLINK_FOLLOW); err != nil {
			return err
		}
		f.partial = partial
	}
	// The count of its links has changed, and some filesystems report errors only now.
	if err := errors.Join(f.file.Sync(), f.file.Close()); err != nil {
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
func (f *fileOutput) rename() error {
	if unix.Renameat2(unix.AT_FDCWD, f.partial, unix.AT_FDCWD, f.path, unix.RENAME_NOREPLACE) == nil {
		return nil
	}
	// Either there is something to replace, or the filesystem lacks that flag.
	if err := checkReplaceable(f.path, f.replace); err != nil {
		return err
	}
	return os.Rename(f.partial, f.path)
}

func (f *fileOutput) discard() {
	f.destination.discard()
	f.remove()
}

func (f *fileOutput) remove() {
	_ = f.file.Close()
	if f.partial != "" {
		_ = os.Remove(f.partial)
	}
}
