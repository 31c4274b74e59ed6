//go:build amd64 || arm64

package prefetch

import "unsafe"

// lines prefetches n cache lines from p. n must be positive.
//
//go:noescape
func lines(p unsafe.Pointer, n int)
