package virtio

import (
	"errors"
	"os"
	"runtime/debug"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrAbsent reports a page that has no memory behind it: the guest has never
// touched it, or has given it back through its balloon.
var ErrAbsent = errors.New("the page has no memory behind it")

// Peek is Read for pages that the guest did not offer. Reading an absent page
// would make the host allocate it; Peek fails with ErrAbsent instead.
func (m *Memory) Peek(p []byte, at GPA) error {
	err := m.peek(p, at)
	if errors.Is(err, ErrTruncated) { // the two faults look the same
		return ErrAbsent
	}
	return err
}

func (m *Memory) peek(p []byte, at GPA) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	for len(p) > 0 {
		src, guarded := m.peekFrom(at)
		if src == nil {
			return ErrUnmapped
		}
		src = src[:min(len(src), len(p))]
		if !guarded && !isResident(src) {
			return ErrAbsent
		}
		n := copy(p, src)
		p, at = p[n:], at+GPA(n)
	}
	return nil
}

// peekFrom is like from, and prefers a view in which absent pages fault.
func (m *Memory) peekFrom(at GPA) (data []byte, guarded bool) {
	r, off := m.find(at)
	switch {
	case r == nil:
		return nil, false
	case r.mapping.guarded != nil:
		return r.mapping.guarded[off:], true
	default:
		return r.data[off:], false
	}
}

// isResident stands in for a guarded view, at the price of a system call. If
// the kernel will not say, it reports true.
func isResident(p []byte) bool {
	size := uintptr(os.Getpagesize())
	start := uintptr(unsafe.Pointer(&p[0]))
	for page := start &^ (size - 1); page < start+uintptr(len(p)); page += size {
		var state byte
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, page, size, uintptr(unsafe.Pointer(&state))); errno == 0 && state&1 == 0 {
			return false
		}
	}
	return true
}
