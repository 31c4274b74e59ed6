package dedup

import (
	"runtime"
	"slices"
	"sync"
)

// maxCrew goroutines help one queue, which then has its hands full with metadata.
const maxCrew = 3

// byteWork is the part of a request that needs only its slots: copying
// and hashing. The event loop then goes on with them.
type byteWork struct {
	run  func(*Pool, []*slot)
	next func(*Queue, []*slot)
}

// A shift is some of that work, for whoever comes first.
type shift struct {
	byteWork
	slots []*slot
	done  bool // the loop's own
}

// A crew lets idle cores share large batches with a queue's event loop. The loop
// takes shifts too, so it never depends on getting help. They go on in their
// order, which is the one that new blocks get on the disk.
type crew struct {
	queue  *Queue
	help   func()   // the method helpOut, which takes an allocation to bind
	posted []*shift // oldest first; the queue's slots bound them
	spare  []*shift

	mu      sync.Mutex
	open    []*shift // those that nobody has begun
	helpers int
}

func (c *crew) init(q *Queue) { c.queue, c.help = q, c.helpOut }

// do works on slots, now or soon.
func (c *crew) do(work byteWork, slots []*slot) {
	p := c.queue.pool
	size := p.limits.shiftBlocks
	if size == 0 || len(slots) <= size || slices.ContainsFunc(slots, func(s *slot) bool { return !s.request.Concurrent }) {
		work.run(p, slots)
		work.next(c.queue, slots)
		return
	}
	c.mu.Lock()
	for part := range slices.Chunk(slots, size) {
		s := c.newShift()
		s.byteWork, s.slots, s.done = work, append(s.slots[:0], part...), false
		c.posted, c.open = append(c.posted, s), append(c.open, s)
	}
	hire := c.helpers < min(len(c.open)-1, maxCrew) && p.hireHelper()
	if hire {
		c.helpers++
	}
	c.mu.Unlock()
	if hire {
		p.spawn(&c.queue.helpers, c.help)
	}
}

func (c *crew) newShift() (s *shift) {
	n := len(c.spare)
	if n == 0 {
		return new(shift)
	}
	s, c.spare = c.spare[n-1], c.spare[:n-1]
	return s
}

func (p *Pool) hireHelper() bool {
	if !p.limits.spareCore() {
		return false
	}
	if int(p.helping.Add(1)) <= p.limits.helpers {
		return true
	}
	p.helping.Add(-1)
	return false
}

// take returns the oldest open shift. A helper that gets none has left.
func (c *crew) take(helper bool) *shift {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.open) == 0 {
		if helper {
			c.helpers--
		}
		return nil
	}
	s := c.open[0]
	c.open = slices.Delete(c.open, 0, 1)
	return s
}

func (c *crew) helpOut() {
	q := c.queue
	defer q.pool.helping.Add(-1)
	for s := c.take(true); s != nil; s = c.take(true) {
		s.run(q.pool, s.slots)
		q.mail.Post(letter{shift: s})
		runtime.Gosched() // an event loop may be waiting for this processor
	}
}

// poll does one shift and passes on those that are done. It reports whether there was either.
func (c *crew) poll() (busy bool) {
	if len(c.posted) == 0 {
		return false
	}
	if s := c.take(false); s != nil {
		s.run(c.queue.pool, s.slots)
		s.done, busy = true, true
	}
	for len(c.posted) > 0 && c.posted[0].done {
		s := c.posted[0]
		c.posted, busy = slices.Delete(c.posted, 0, 1), true
		s.next(c.queue, s.slots)
		c.spare = append(c.spare, s)
	}
	return busy
}

func (c *crew) hashesWrites() bool { return len(c.posted) > 0 && !c.posted[0].slots[0].reads() }
