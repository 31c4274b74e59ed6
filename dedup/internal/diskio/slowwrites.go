package diskio

import (
	"sync/atomic"
	"time"
)

// SlowWrites keeps an event loop away from a file. A write is a copy into the kernel's cache,
// so one that takes long has met the disk, and the next may too. It is safe for concurrent use.
type SlowWrites struct {
	// Limit is how long that is. Zero means that no write is slow.
	Limit time.Duration

	slow atomic.Bool
}

// started makes each reading one of the monotonic clock alone.
var started = time.Now()

// Begin comes before a write, and returns the argument of End.
func (*SlowWrites) Begin() time.Duration { return time.Since(started) }

// End follows the write.
func (s *SlowWrites) End(began time.Duration) {
	s.slow.Store(s.Limit > 0 && time.Since(started)-began >= s.Limit)
}

// Slow reports whether the last write was.
func (s *SlowWrites) Slow() bool { return s.slow.Load() }
