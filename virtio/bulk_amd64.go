package virtio

import "unsafe"

const cacheLine = 64

// copyBulk copies src, of at least minBulkBytes, to a guest's buffer of the
// same length. It bypasses the cache: an ordinary store would first fetch each
// line, from memory or from the core that runs the guest, only to replace it.
func copyBulk(dst, src []byte) {
	head := int(-uintptr(unsafe.Pointer(&dst[0])) % cacheLine)
	lines := (len(src) - head) / cacheLine
	tail := head + lines*cacheLine
	copy(dst[:head], src)
	streamLines(&dst[head], &src[head], lines)
	copy(dst[tail:], src[tail:])
}

// streamLines copies one or more cache lines to an aligned dst, with
// non-temporal stores.
//
//go:noescape
func streamLines(dst, src *byte, lines int)
