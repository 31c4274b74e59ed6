// Package offheap allocates large pointer-free arrays outside the Go heap.
//
// The collector lets its heap grow in proportion to what is live, which would
// break a fixed memory budget. Memory from here costs nothing until it is
// touched, is page aligned as O_DIRECT needs, and goes back to the kernel at once.
package offheap

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Make returns n zero values. T must hold no pointers.
func Make[T any](n int) ([]T, error) {
	var zero T
	size := n * int(unsafe.Sizeof(zero))
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserve %d bytes of memory: %w", size, err)
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n), nil
}

// PreferHugePages suits arrays that fill from the front. It is only advice.
func PreferHugePages[T any](s []T) {
	_ = unix.Madvise(bytesOf(s), unix.MADV_HUGEPAGE)
}

// Clear zeroes whole pages of an array and gives their memory back.
func Clear[T any](s []T) {
	if unix.Madvise(bytesOf(s), unix.MADV_DONTNEED) != nil {
		clear(s)
	}
}

// Free releases a slice exactly as Make returned it. It ignores nil.
func Free[T any](s []T) {
	if s == nil {
		return
	}
	if err := unix.Munmap(bytesOf(s)); err != nil {
		panic(fmt.Sprintf("offheap: free: %v", err))
	}
}

func bytesOf[T any](s []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&s[0])), len(s)*int(unsafe.Sizeof(s[0])))
}
