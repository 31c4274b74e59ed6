// Package cores tells whether the host has a processor to spare.
package cores

import (
	"bytes"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// maxAge is how long an answer is used again.
const maxAge = time.Millisecond

var (
	epoch    = time.Now()
	lastLook atomic.Int64 // since epoch
	crowded  atomic.Bool
	loadFile = sync.OnceValue(func() int {
		fd, _ := unix.Open("/proc/loadavg", unix.O_RDONLY|unix.O_CLOEXEC, 0) // without it, none seems to wait
		return fd
	})
)

// Spare reports whether no thread on the host is waiting for a processor. It
// allocates nothing, and mostly costs a look at the clock.
func Spare() bool {
	now, last := int64(time.Since(epoch)), lastLook.Load()
	if now-last >= int64(maxAge) && lastLook.CompareAndSwap(last, now) {
		var text [128]byte
		n, _ := unix.Pread(loadFile(), text[:], 0)
		crowded.Store(runnable(text[:max(n, 0)]) > runtime.NumCPU())
	}
	return !crowded.Load()
}

// runnable takes the 3 from "0.20 0.18 0.12 3/80 11206".
func runnable(loadavg []byte) (threads int) {
	before, _, _ := bytes.Cut(loadavg, []byte("/"))
	for _, digit := range before[bytes.LastIndexByte(before, ' ')+1:] {
		threads = 10*threads + int(digit-'0')
	}
	return threads
}
