package diskio

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/offheap"
)

type device struct {
	file
	block bool
	mode  Mode
}

// The engines that Mode names.
const (
	engineURing   = "io_uring"
	engineThreads = "threads"
)

// A killed process keeps its device until the kernel has finished its last
// asynchronous writes. They must not land after recovery, so wait for them.
const (
	lockPatience = 10 * time.Second
	lockRetry    = 2 * time.Millisecond
)

func (d *dir) OpenDevice(path string, create bool) (Device, error) {
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(lockRetry) {
		dev, err := d.openDevice(path, create)
		if !errors.Is(err, ErrLocked) || time.Now().After(deadline) {
			return dev, err
		}
	}
}

func (d *dir) openDevice(path string, create bool) (Device, error) {
	// O_EXCL refuses a mounted block device and means nothing to a file.
	f, err := d.open(path, create, unix.O_EXCL)
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%s is mounted or %w", path, ErrLocked)
	}
	if err != nil {
		return nil, err
	}
	dev, err := newDevice(f)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return dev, nil
}

func newDevice(f *os.File) (*device, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	dev := &device{file: file{File: f, fd: int(f.Fd())}, block: info.Mode().Type() == os.ModeDevice}
	if !dev.block && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is neither a regular file nor a block device", f.Name())
	}
	if err := lock(f); err != nil {
		return nil, fmt.Errorf("%s is %w", f.Name(), err)
	}
	dev.mode = Mode{Engine: engineThreads, Direct: dev.tryDirect()}
	if ring, err := newURing(&dev.file); err == nil {
		dev.mode.Engine = engineURing
		return dev, ring.Close()
	}
	return dev, nil
}

// tryDirect turns O_DIRECT on if the filesystem takes both the flag and a read.
func (d *device) tryDirect() bool {
	flags, err := unix.FcntlInt(uintptr(d.fd), unix.F_GETFL, 0)
	if err != nil {
		return false
	}
	probe, err := offheap.Make[byte](Alignment)
	if err != nil {
		return false
	}
	defer offheap.Free(probe)
	if _, err := unix.FcntlInt(uintptr(d.fd), unix.F_SETFL, flags|unix.O_DIRECT); err != nil {
		return false
	}
	if _, err := d.ReadAt(probe, 0); errors.Is(err, unix.EINVAL) {
		_, _ = unix.FcntlInt(uintptr(d.fd), unix.F_SETFL, flags)
		return false
	}
	return true
}

func (d *device) Mode() Mode { return d.mode }

func (d *device) NewRing() (Ring, error) {
	if d.mode.Engine == engineURing {
		// A ring can still be refused, for lack of locked memory.
		if ring, err := newURing(&d.file); err == nil {
			return ring, nil
		}
	}
	return newThreadRing(&d.file)
}

func (d *device) Allocate(off, n int64) error {
	if d.block {
		return nil
	}
	return d.file.Allocate(off, n)
}

func (d *device) Release(off, n int64) error {
	err := retryInterrupted(func() error {
		if !d.block {
			return unix.Fallocate(d.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n)
		}
		span := [2]int64{off, n}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
			return errno
		}
		return nil
	})
	if unsupported(err) {
		return nil
	}
	return pathError("release space of", d.File, err)
}

func (d *device) Room() (int64, error) {
	var st unix.Statfs_t
	if d.block {
		return math.MaxInt64, nil
	}
	if err := unix.Fstatfs(d.fd, &st); err != nil {
		return 0, pathError("measure free space for", d.File, err)
	}
	if st.Blocks == 0 { // FUSE and ramfs often report no size at all
		return math.MaxInt64, nil
	}
	return int64(st.Bavail) * st.Bsize, nil
}

// Blank looks where partition tables, filesystems and RAID put their marks,
// at both ends, and at the first data of a sparse file.
func (d *device) Blank() (bool, error) {
	const window = 4 << 20
	size, err := d.Size()
	if err != nil {
		return false, err
	}
	buf, err := offheap.Make[byte](window)
	if err != nil {
		return false, err
	}
	defer offheap.Free(buf)
	firstData, err := unix.Seek(d.fd, 0, unix.SEEK_DATA)
	if err != nil {
		firstData = 0
	}
	for _, off := range slices.Compact([]int64{0, firstData, max(size-window+Alignment-1, 0)}) {
		n, err := unix.Pread(d.fd, buf, off&^(Alignment-1))
		if err != nil && !errors.Is(err, io.EOF) {
			return false, pathError("read", d.File, err)
		}
		if slices.ContainsFunc(buf[:n], func(b byte) bool { return b != 0 }) {
			return false, nil
		}
	}
	return true, nil
}
