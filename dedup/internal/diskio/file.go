package diskio

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

type file struct {
	*os.File
	fd      int
	renamed atomic.Pointer[string] // set once fd stands for another file

	openDirect sync.Once
	uncached   *os.File // the same file with O_DIRECT, or nil
}

func (f *file) Name() string {
	if name := f.renamed.Load(); name != nil {
		return *name
	}
	return f.File.Name()
}

// ReadUncached goes through the cache only where direct I/O does not work.
func (f *file) ReadUncached(p []byte, off int64) (int, error) {
	f.openDirect.Do(func() {
		f.uncached, _ = os.OpenFile(fmt.Sprintf("/proc/self/fd/%d", f.fd), os.O_RDONLY|unix.O_DIRECT, 0)
	})
	if f.uncached != nil {
		n, err := f.uncached.ReadAt(p, off)
		if failure, ok := errors.AsType[*fs.PathError](err); ok {
			failure.Path = f.Name()
		}
		if !errors.Is(err, unix.EINVAL) {
			return n, err
		}
	}
	defer f.ForgetRange(off, int64(len(p)))
	return f.ReadAt(p, off)
}

func (f *file) Close() error {
	if f.openDirect.Do(func() {}); f.uncached != nil {
		_ = f.uncached.Close() // it has written nothing
	}
	return f.File.Close()
}

func (f *file) Sync() error {
	return pathError("sync", f, retryInterrupted(func() error { return unix.Fdatasync(f.fd) }))
}

// StartSync leaves any error for Sync to report, since it waits for nothing.
func (f *file) StartSync() { _ = unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE) }

// WriteOut uses up the file's pending error, which Sync would then not report.
func (f *file) WriteOut() error {
	err := retryInterrupted(func() error { return unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT) })
	if unsupported(err) || errors.Is(err, unix.EPERM) { // a sandbox lacks the call
		return f.Sync()
	}
	return pathError("write out", f, err)
}

// Size seeks because a block device has no size in its inode.
func (f *file) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }

func (f *file) Forget() { f.ForgetRange(0, 0) }

func (f *file) ForgetRange(off, n int64) { _ = unix.Fadvise(f.fd, off, n, unix.FADV_DONTNEED) }

func (f *file) Allocate(off, n int64) error {
	err := retryInterrupted(func() error { return unix.Fallocate(f.fd, 0, off, n) })
	if errors.Is(err, unix.ENOSPC) && f.hasSpace(off, n) {
		return nil // XFS wants room for the whole range before it looks
	}
	if !unsupported(err) {
		return pathError("allocate", f, err)
	}
	size, err := f.Size()
	if err != nil || size >= off+n {
		return err
	}
	return f.Truncate(off + n)
}

func (f *file) Release(off, n int64) error {
	return f.release(func() error { return unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n) })
}

// release takes a file that cannot give space back for one that has.
func (f *file) release(call func() error) error {
	if err := retryInterrupted(call); !unsupported(err) {
		return pathError("release space of", f, err)
	}
	return nil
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

func pathError(op string, f interface{ Name() string }, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", op, f.Name(), err)
}
