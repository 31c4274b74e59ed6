package diskio

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

type dir struct {
	handle *os.File
	path   string
}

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
	if path, err = filepath.Abs(path); err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err = cmp.Or(err, lock(handle)); err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return &dir{handle, path}, nil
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

func (d *dir) Path() string { return d.path }

func (d *dir) Room() (int64, error) {
	var host unix.Statfs_t
	err := unix.Fstatfs(int(d.handle.Fd()), &host)
	return roomOf(&host), pathError("measure free space for", d.handle, err)
}

func (d *dir) Close() error { return d.handle.Close() }

func (d *dir) Open(name string, create bool) (File, error) {
	f, err := d.open(name, create, unix.O_NOFOLLOW)
	if err != nil {
		return nil, err
	}
	return &file{File: f, fd: int(f.Fd())}, nil
}

func (d *dir) locate(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(d.handle.Name(), path)
}

func (d *dir) Remove(path string) error { return os.Remove(d.locate(path)) }

func (d *dir) open(path string, create bool, flags int) (*os.File, error) {
	path = d.locate(path)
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
