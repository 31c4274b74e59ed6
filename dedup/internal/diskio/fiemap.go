package diskio

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const fiemapIoctl = 0xc020660b // FS_IOC_FIEMAP

// fiemap is the kernel's struct, with room for some extents.
type fiemap struct {
	start, length          uint64
	_, mapped, capacity, _ uint32
	extents                [32]struct {
		logical, _, length uint64
		_                  [32]byte
	}
}

// hasSpace reports whether the file is known to have space for all of a range.
func (f *file) hasSpace(off, n int64) bool {
	if size, err := f.Size(); err != nil || size < off+n {
		return false
	}
	for next, end := uint64(off), uint64(off+n); next < end; {
		m := fiemap{start: next, length: end - next}
		m.capacity = uint32(len(m.extents))
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(f.fd), fiemapIoctl, uintptr(unsafe.Pointer(&m))); errno != 0 || m.mapped == 0 {
			return false
		}
		for _, e := range m.extents[:m.mapped] {
			if e.logical > next {
				return false
			}
			next = e.logical + e.length
		}
	}
	return true
}
