package dedup

import (
	"errors"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// bulkBytes is the size from which a write counts as sequential.
const bulkBytes = 64 << 10

// wantPlace puts a slot in line for a free block.
func (q *Queue) wantPlace(s *slot) {
	s.style = space.Style{Flushing: q.flushes.flushing()}
	if s.request.Length >= bulkBytes {
		s.style.Layout = space.Sequential
	}
	q.flushes.unflushed++
	q.unplaced = append(q.unplaced, s)
}

// mayPlace keeps the slots in line while a lane has some, and the cursor.
func (q *Queue) mayPlace() bool { return len(q.unplaced) > 0 && q.allocating == 0 }

// placeAllLocked gives out blocks until one must be waited for. The lane gets
// the slots from there on.
func (q *Queue) placeAllLocked() {
	for _, s := range q.unplaced {
		if q.allocating == 0 && q.placeLocked(s) == nil {
			q.route(s)
			continue
		}
		s.allocating = true
		q.allocating++
		q.lanes.allocations.add(s)
	}
	q.unplaced = q.unplaced[:0]
}

// placeLocked sets the next step. Its only errors are obstacles.
func (q *Queue) placeLocked(s *slot) error {
	m := q.pool.meta
	err := m.FailureLocked()
	if err == nil {
		s.place, err = m.Space.Allocate(&q.cursor, s.style)
	}
	if core.IsObstacle(err) {
		return err
	}
	if s.next, s.err = toWrite, err; err != nil {
		s.next = toRelease
	}
	return nil
}

// allocate is the lane of slots that wait for a free block.
func (q *Queue) allocate(batch []*slot) {
	var err error
	placed := 0
	for ; placed < len(batch); placed++ {
		if err = q.pool.place(&q.cursor, func() error { return q.placeLocked(batch[placed]) }); err != nil {
			break
		}
	}
	for _, s := range batch[:placed] {
		s.send(s.next)
	}
	q.pool.warnIfFilling()
	// The blocks that are held may be this queue's own, so its loop must go on.
	next := toRelease
	if errors.Is(err, space.ErrHeld) {
		if err = q.pool.awaitHeld(); err == nil {
			next = toAllocate
		}
	}
	for _, s := range batch[placed:] {
		s.err = err
		s.send(next)
	}
}

// place runs an allocation from a cursor past every obstacle but space.ErrHeld.
func (p *Pool) place(c *space.Cursor, allocateLocked func() error) error {
	m := p.meta
	for {
		switch err := m.Do(allocateLocked); {
		case errors.Is(err, space.ErrPrime):
			m.Host.Prime(c)
		case errors.Is(err, space.ErrGrow):
			if err := p.refill(c); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

// refill takes more space from the host or, failing that, any that is free.
func (p *Pool) refill(c *space.Cursor) error {
	errGrow := p.meta.Host.Grow()
	if errGrow == nil {
		return nil
	}
	err := p.meta.Do(func() error { return p.meta.Space.Scavenge(c) })
	if errors.Is(err, ErrNoSpace) {
		return errGrow
	}
	return err
}

// awaitHeld frees the blocks in limbo, or lets a moment pass for other writes
// to end and for space to be given back.
func (p *Pool) awaitHeld() error {
	p.meta.Mu.Lock()
	inLimbo := p.meta.Space.InLimbo()
	p.meta.Mu.Unlock()
	if inLimbo {
		return p.meta.Settle()
	}
	p.sleep(time.Millisecond)
	return nil
}
