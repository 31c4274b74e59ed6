package diskio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

type dir struct{ handle *os.File }

// OpenDir locks a pool's directory, first making it if create is set.
func OpenDir(path string, create bool) (FS, error) {
	if create {
		if err := os.MkdirAll(path, 0o700); err != nil {
			return nil, err
		}
		if err := syncDir(filepath.Dir(filepath.Clean(path))); err != nil && !errors.Is(err, fs.ErrPermission) {
			return nil, err
		}
	}
	handle, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	if err := lock(handle); err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return &dir{handle}, nil
}

func lock(f *os.File) error {
	err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return pathError("lock", f, err)
}

func syncDir(path string) error {
	d, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

func (d *dir) Close() error { return d.handle.Close() }

func (d *dir) Open(name string, create bool) (File, error) {
	f, err := d.open(name, create, unix.O_NOFOLLOW)
	if err != nil {
		return nil, err
	}
	return &file{File: f, fd: int(f.Fd())}, nil
}

func (d *dir) open(path string, create bool, flags int) (*os.File, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(d.handle.Name(), path)
	}
	f, err := os.OpenFile(path, os.O_RDWR|flags, 0)
	if !create || !errors.Is(err, fs.ErrNotExist) {
		return f, err
	}
	if f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
		return nil, err
	}
	if err := errors.Join(d.giveToOwner(f), syncDir(filepath.Dir(path))); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// giveToOwner lets root work on a service's pool without locking the service out.
func (d *dir) giveToOwner(f *os.File) error {
	if os.Geteuid() != 0 {
		return nil
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(d.handle.Fd()), &st); err != nil || st.Uid == 0 {
		return pathError("stat", d.handle, err)
	}
	return f.Chown(int(st.Uid), int(st.Gid))
}

type file struct {
	*os.File
	fd int
}

func (f *file) Sync() error {
	return pathError("sync", f.File, retryInterrupted(func() error { return unix.Fdatasync(f.fd) }))
}

// StartSync leaves any error for Sync to report, since it waits for nothing.
func (f *file) StartSync() { _ = unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE) }

// Size seeks because a block device has no size in its inode.
func (f *file) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

func (f *file) Forget() { _ = unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED) }

func (f *file) Allocate(off, n int64) error {
	err := retryInterrupted(func() error { return unix.Fallocate(f.fd, 0, off, n) })
	if !unsupported(err) {
		return pathError("allocate", f.File, err)
	}
	size, err := f.Size()
	if err != nil || size >= off+n {
		return err
	}
	return f.Truncate(off + n)
}

func unsupported(err error) bool {
	return errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOSYS)
}

func retryInterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func pathError(op string, f *os.File, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", op, f.Name(), err)
}
