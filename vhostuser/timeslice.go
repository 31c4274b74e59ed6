package vhostuser

import (
	"runtime"
	"time"
)

// The Go runtime preempts a goroutine that has run for 10 ms. If it finds that in a system call,
// its monitor then wakes every 20 µs for a while, which takes several percent of a core. A busy loop
// that yields a little sooner is never preempted.
const (
	sliceLength = 8 * time.Millisecond
	// busyPasses in one slice make a loop busy. Any other mostly sleeps, and would gain nothing.
	busyPasses = 16
)

// A timeSlice is a loop's time since it last yielded.
type timeSlice struct {
	began  time.Duration // since epoch
	passes int
}

// notePass follows a pass that had work.
func (s *timeSlice) notePass() {
	s.passes++
	if now := time.Since(epoch); now-s.began >= sliceLength {
		if s.passes >= busyPasses {
			runtime.Gosched()
		}
		*s = timeSlice{began: now}
	}
}
