package dedup

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// lookUpLocked finds the stored block of a slot. Its only errors are obstacles.
func (q *Queue) lookUpLocked(s *slot) error {
	state := q.volume.state
	if s.err = state.Permit(!s.reads(), s.request.end()); s.err == nil {
		s.stored, s.err = q.pool.meta.ResolveLocked(state, s.lbn)
	}
	if core.IsObstacle(s.err) {
		return s.err
	}
	s.fingerprint, s.place = s.stored.Fingerprint, s.stored.Location.PBN()
	return nil
}

// lookUp is the lane of slots whose metadata is not in memory.
func (q *Queue) lookUp(batch []*slot) {
	for _, s := range batch {
		if err := q.pool.meta.Do(func() error { return q.lookUpLocked(s) }); err != nil {
			s.err = err
		}
		s.send(toFetch)
	}
}

// fetchResolved finds the content of each slot whose block is now known.
func (q *Queue) fetchResolved() {
	landings := q.pool.flights.landings.Load()
	q.misses = q.misses[:0]
	q.announceResolved()
	for _, s := range q.resolved {
		switch {
		case s.err != nil:
			q.finish(s, s.err)
		case s.stored.ID == 0:
			clear(s.data)
			q.deliver(s, nil)
		case q.borrow(s):
		case s.stored.Flags&blocks.Damaged != 0 || s.place == 0:
			q.lanes.reviews.add(s)
		case q.cache != nil && !q.private && s.reads() && !s.unshared:
			q.misses = append(q.misses, s)
		default:
			q.disk.reads = append(q.disk.reads, s)
		}
	}
	q.resolved = q.resolved[:0]
	if len(q.misses) == 0 {
		return
	}

	leaders, missedLanding := q.pool.flights.join(q.misses, landings)
	q.landed = q.landed[:0]
	for _, s := range leaders {
		// A read that ended since the cache was asked has left its block there.
		if missedLanding && q.borrow(s) {
			q.landed = append(q.landed, s)
		} else {
			q.disk.reads = append(q.disk.reads, s)
		}
	}
	q.land()
}

func (q *Queue) announceResolved() {
	if q.cache == nil || len(q.resolved) < minWarmBatch {
		return
	}
	q.expected = q.expected[:0]
	for _, s := range q.resolved {
		q.expected = append(q.expected, s.fingerprint)
	}
	q.cache.Expect(q.expected)
}

// borrow fills a slot from the cache and passes it on, if it can.
func (q *Queue) borrow(s *slot) bool {
	if q.cache == nil || s.stored.Flags&blocks.Collides != 0 || !q.cache.Borrow(s.fingerprint, s.data) {
		return false
	}
	if s.stored.Flags&blocks.Damaged != 0 {
		s.mending, s.place, s.err = true, 0, nil
		q.wantPlace(s)
	} else {
		q.deliver(s, &q.counters.BlocksReadBorrowed)
	}
	return true
}

// readEnded verifies and delivers the slots of one disk read.
func (q *Queue) readEnded(slots []*slot, err error) {
	q.landed = q.landed[:0]
	for _, s := range slots {
		if err == nil && q.pool.meta.Fingerprint(s.data) == s.fingerprint {
			if s.leads {
				q.landed = append(q.landed, s)
			}
			q.deliver(s, &q.counters.BlocksReadDisk)
			continue
		}
		q.pool.flights.abort(s)
		q.lanes.reviews.add(s)
	}
	q.land()
}

// deliver passes on a slot whose buffer holds verified content, and counts it
// under its source.
func (q *Queue) deliver(s *slot, source *int64) {
	if !s.reads() {
		s.base = s.fingerprint
		q.copyIn(s)
		return
	}
	q.counters.BlocksRead++
	if source != nil {
		*source++
	}
	q.verified = append(q.verified, s)
}

// copyOutVerified gives the readers their blocks. All copies come before all
// notes, because a note takes a lock, and that waits for earlier stores.
func (q *Queue) copyOutVerified() {
	for _, s := range q.verified {
		q.finish(s, s.request.Payload.CopyOut(s.data[s.lo:s.hi], s.payloadOffset()))
	}
	for _, s := range q.verified {
		if s.err == nil && !s.partial() {
			s.request.Payload.Holds(s.payloadOffset(), s.fingerprint)
		}
	}
	q.verified = q.verified[:0]
}

// land ends the flights of q.landed. Delivery comes first: it puts the blocks
// into the cache, so that a reader always finds the flight or a cached copy.
func (q *Queue) land() {
	q.copyOutVerified()
	q.pool.flights.land(q.landed)
}
