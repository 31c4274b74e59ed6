package diskio

import (
	"errors"

	"golang.org/x/sys/unix"
)

func (f *file) Unshare(off, n int64) {
	_ = retryInterrupted(func() error {
		return unix.Fallocate(f.fd, unix.FALLOC_FL_UNSHARE_RANGE|unix.FALLOC_FL_KEEP_SIZE, off, n)
	})
}

// setAsideMargin is left free, since a filesystem with less may refuse any write,
// and is slow to refuse an allocation.
const setAsideMargin = 1 << 20

func (f *file) SetAside(off, n int64) error {
	var host unix.Statfs_t
	switch err := unix.Fstatfs(f.fd, &host); {
	case err != nil:
		return pathError("measure free space for", f, err)
	case host.Type != unix.XFS_SUPER_MAGIC && host.Type != unix.BTRFS_SUPER_MAGIC && host.Type != unix.BCACHEFS_SUPER_MAGIC:
		return errors.ErrUnsupported
	case host.Bavail*uint64(host.Bsize) < uint64(n+setAsideMargin):
		return pathError("allocate", f, unix.ENOSPC)
	}
	return pathError("allocate", f, retryInterrupted(func() error { return unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, off, n) }))
}
