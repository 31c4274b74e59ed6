package diskio

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/offheap"
)

type device struct {
	file
	block  atomic.Bool
	engine string
	direct atomic.Bool
}

// The engines that Mode names.
const (
	engineURing   = "io_uring"
	engineThreads = "threads"
)

// A killed process keeps its device until the kernel has finished its last
// asynchronous writes. They must not land after recovery, so wait for them.
const (
	lockTimeout = 10 * time.Second
	lockRetry   = 2 * time.Millisecond
)

func (d *dir) OpenDevice(path string, create bool) (Device, error) {
	for deadline := time.Now().Add(lockTimeout); ; time.Sleep(lockRetry) {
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
	dev := &device{file: file{File: f, fd: int(f.Fd())}}
	dev.block.Store(info.Mode().Type() == os.ModeDevice)
	if !dev.block.Load() && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is neither a regular file nor a block device", f.Name())
	}
	if err := lock(f); err != nil {
		return nil, fmt.Errorf("%s is %w", f.Name(), err)
	}
	dev.engine = engineThreads
	_ = dev.setFlag(unix.O_NOATIME, true) // it saves a little on each read, and only the owner may
	dev.direct.Store(dev.takesAlignment() && dev.setDirect(true) == nil)
	if ring, err := newURing(dev); err == nil {
		dev.engine = engineURing
		return dev, ring.Close()
	}
	return dev, nil
}

func (d *device) Mode() Mode {
	return Mode{Engine: d.engine, Direct: d.direct.Load(), Block: d.block.Load()}
}

func (d *device) NewRing() (Ring, error) {
	if d.engine == engineURing {
		// A ring can still be refused, for lack of locked memory.
		if ring, err := newURing(d); err == nil {
			return ring, nil
		}
	}
	return newThreadRing(d)
}

func (d *device) Linked() bool {
	open, errOpen := d.Stat()
	named, errNamed := os.Stat(d.Name())
	return errOpen == nil && errNamed == nil && os.SameFile(open, named)
}

// Exchange swaps what the two descriptors stand for. Rings name the descriptor in
// each request, and locks and flags belong to what it stands for.
func (d *device) Exchange(other Device) error {
	o, ok := other.(*device)
	if !ok {
		return fmt.Errorf("%s cannot be exchanged with a %T", d.Name(), other)
	}
	ours, err := unix.FcntlInt(uintptr(d.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return pathError("exchange", d, err)
	}
	defer unix.Close(ours)
	if err := errors.Join(unix.Dup3(o.fd, d.fd, unix.O_CLOEXEC), unix.Dup3(ours, o.fd, unix.O_CLOEXEC)); err != nil {
		return pathError("exchange", d, err)
	}
	name, otherName := d.Name(), o.Name()
	d.renamed.Store(&otherName)
	o.renamed.Store(&name)
	o.block.Store(d.block.Swap(o.block.Load()))
	o.direct.Store(d.direct.Swap(o.direct.Load()))
	return nil
}

func (d *device) Allocate(off, n int64) error {
	if d.block.Load() {
		return nil
	}
	return d.file.Allocate(off, n)
}

func (d *device) Release(off, n int64) error {
	if !d.block.Load() {
		return d.file.Release(off, n)
	}
	return d.release(func() error {
		span := [2]int64{off, n}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&span))); errno != 0 {
			return errno
		}
		return nil
	})
}

func (d *device) Space() (Space, error) {
	if d.block.Load() {
		size, err := d.Size()
		return Space{Taken: size}, err
	}
	var file unix.Stat_t
	var host unix.Statfs_t
	if err := errors.Join(unix.Fstat(d.fd, &file), unix.Fstatfs(d.fd, &host)); err != nil {
		return Space{}, pathError("measure free space for", d, err)
	}
	return Space{Taken: file.Blocks * 512, Room: roomOf(&host)}, nil
}

func roomOf(host *unix.Statfs_t) int64 {
	if host.Blocks == 0 { // FUSE and ramfs often report no size at all
		return Unlimited
	}
	return int64(min(host.Bavail, Unlimited/uint64(max(host.Bsize, 1)))) * host.Bsize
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
		n, err := d.ReadAt(buf, off&^(Alignment-1))
		if err != nil && !errors.Is(err, io.EOF) {
			return false, err
		}
		if slices.ContainsFunc(buf[:n], func(b byte) bool { return b != 0 }) {
			return false, nil
		}
	}
	return true, nil
}
