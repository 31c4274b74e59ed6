// Package hdd simulates a hard disk that seeks: a file that FUSE serves through
// one head, which delays each request by what it would cost and counts the time.
//
// The program in serve runs it, and testbed starts that program.
package hdd

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// The disk: 4 TB at 7,200 rpm.
const (
	bytesPerSecond = 180e6
	strokeBytes    = 4e12
	settleTime     = 800 * time.Microsecond
	strokeTime     = 7200 * time.Microsecond
	halfTurn       = 4170 * time.Microsecond
)

// Usage is what a disk has done.
type Usage struct {
	Busy         time.Duration `json:"busy_ns"`
	Seeks        int64         `json:"seeks"`
	Reads        int64         `json:"reads"`
	BytesRead    int64         `json:"bytes_read"`
	Writes       int64         `json:"writes"`
	BytesWritten int64         `json:"bytes_written"`
	Flushes      int64         `json:"flushes"` // only those that followed writes
}

// Since returns what was done between earlier and u.
func (u Usage) Since(earlier Usage) Usage {
	return Usage{
		Busy:         u.Busy - earlier.Busy,
		Seeks:        u.Seeks - earlier.Seeks,
		Reads:        u.Reads - earlier.Reads,
		BytesRead:    u.BytesRead - earlier.BytesRead,
		Writes:       u.Writes - earlier.Writes,
		BytesWritten: u.BytesWritten - earlier.BytesWritten,
		Flushes:      u.Flushes - earlier.Flushes,
	}
}

type operation int

const (
	read operation = iota
	write
	flush
)

type request struct {
	op             operation
	offset, length int64

	arrived time.Time
	done    chan struct{}
}

// model orders and prices requests. It knows no clock.
type model struct {
	head    int64 // where the last transfer ended
	dirty   bool  // written since the last flush
	waiting []*request
	usage   Usage
}

// next serves one of the waiting requests, and returns it with its cost.
func (m *model) next() (*request, time.Duration) {
	r := slices.MinFunc(m.waiting, func(a, b *request) int { return cmp.Compare(m.rank(a), m.rank(b)) })
	m.waiting = slices.DeleteFunc(m.waiting, func(other *request) bool { return other == r })
	var cost time.Duration
	switch r.op {
	case read:
		cost = m.transfer(r)
		m.usage.Reads++
		m.usage.BytesRead += r.length
	case write:
		cost, m.dirty = m.transfer(r), true
		m.usage.Writes++
		m.usage.BytesWritten += r.length
	case flush:
		if m.dirty {
			cost, m.dirty = halfTurn, false
			m.usage.Flushes++
		}
	}
	m.usage.Busy += cost
	return r, cost
}

// rank is lowest for the nearest request ahead. Those behind the head wrap
// around, so the next sweep starts at the lowest. A flush has no place to wait for.
func (m *model) rank(r *request) uint64 {
	if r.op == flush {
		return 0
	}
	return uint64(r.offset - m.head)
}

// transfer moves the head to the end of r. It lets a gap ahead pass under the
// head if that is quicker than a seek, which holds up to about 0.9 MB.
func (m *model) transfer(r *request) time.Duration {
	gap := r.offset - m.head
	m.head = r.offset + r.length
	seek := settleTime + time.Duration(float64(strokeTime)*math.Sqrt(math.Abs(float64(gap))/strokeBytes)) + halfTurn
	if gap >= 0 && mediaTime(gap) <= seek {
		return mediaTime(gap + r.length)
	}
	m.usage.Seeks++
	return seek + mediaTime(r.length)
}

func mediaTime(bytes int64) time.Duration {
	return time.Duration(float64(bytes) / bytesPerSecond * float64(time.Second))
}
