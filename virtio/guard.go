package virtio

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/userfaultfd.h.
const (
	uffdUserModeOnly  = 1 // needs no privilege, since Linux 5.11
	uffdAPI           = 0xaa
	uffdFeatureSIGBUS = 1 << 7
	uffdModeMissing   = 1

	uffdIoctlAPI      = 0xc018aa3f
	uffdIoctlRegister = 0xc020aa00
)

// A holeGuard makes mappings in which touching an absent page is a fault and
// not an allocation. Pages that are present cost nothing extra, and there is no
// gap between checking and reading. It uses one userfaultfd, which is open
// while there are such mappings.
type holeGuard struct {
	mu    sync.Mutex
	fd    int
	views int
}

var guard holeGuard

// mapView maps part of a file for reading. It returns nil if the kernel, a
// sandbox or the kind of file rules that out.
func (g *holeGuard) mapView(fd int, offset int64, length int) []byte {
	if !g.acquire() {
		return nil
	}
	view, err := mapShared(fd, offset, length, unix.PROT_READ)
	if err != nil {
		g.release()
		return nil
	}
	request := struct{ start, length, mode, ioctls uint64 }{
		start: uint64(uintptr(unsafe.Pointer(&view[0]))), length: uint64(length), mode: uffdModeMissing,
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(g.fd), uffdIoctlRegister, uintptr(unsafe.Pointer(&request))); errno != 0 {
		g.unmapView(view)
		return nil
	}
	return view
}

func (g *holeGuard) unmapView(view []byte) {
	unmapShared(view)
	g.release()
}

func (g *holeGuard) acquire() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.views == 0 {
		fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, unix.O_CLOEXEC|uffdUserModeOnly, 0, 0)
		if errno != 0 {
			return false
		}
		request := struct{ api, features, ioctls uint64 }{api: uffdAPI, features: uffdFeatureSIGBUS}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, uffdIoctlAPI, uintptr(unsafe.Pointer(&request))); errno != 0 {
			_ = unix.Close(int(fd))
			return false
		}
		g.fd = int(fd)
	}
	g.views++
	return true
}

func (g *holeGuard) release() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.views--; g.views == 0 {
		_ = unix.Close(g.fd)
	}
}
