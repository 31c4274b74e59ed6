// Package prefetch asks the processor to start loading memory that is about to
// be used.
//
// A request follows a chain of large tables, and each step misses the
// processor's caches. Taking one step for a whole batch of requests before the
// next lets those misses overlap. A prefetch never faults, whatever the address.
package prefetch

import "unsafe"

const lineBytes = 64

// Value prefetches the start of *p.
func Value[T any](p *T) { lines(unsafe.Pointer(p), 1) }

// Slice prefetches all of s.
func Slice[T any](s []T) {
	if len(s) > 0 {
		lines(unsafe.Pointer(&s[0]), (len(s)*int(unsafe.Sizeof(s[0]))+lineBytes-1)/lineBytes)
	}
}
