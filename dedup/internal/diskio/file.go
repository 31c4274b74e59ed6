package diskio

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

type file struct {
	*os.File
	fd      int
	renamed atomic.Pointer[string] // set once fd stands for another file
}

func (f *file) Name() string {
	if name := f.renamed.Load(); name != nil {
		return *name
	}
	return f.File.Name()
}

func (f *file) ReadCached(p []byte, off int64) bool {
	n, err := unix.Preadv2(f.fd, [][]byte{p}, off, unix.RWF_NOWAIT)
	return err == nil && n == len(p)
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

func (f *file) Prefetch(off, n int64) { _ = unix.Fadvise(f.fd, off, n, unix.FADV_WILLNEED) }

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
