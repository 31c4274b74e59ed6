package dedup

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/internal/base/prefetch"
)

// lookUpLocked finds the stored block of a slot. Its only errors are obstacles.
func (q *Queue) lookUpLocked(s *slot) error {
	state := q.volume.state
	var b blocks.Block
	err := state.Permit(!s.reads(), s.request.end())
	if err == nil {
		b, err = q.pool.meta.ResolveLocked(state, s.lbn)
	}
	if core.IsObstacle(err) {
		return err
	}
	if err != nil && errors.Is(err, ledger.ErrAbsent) {
		s.feed = q.pool.volumes[state.Backing].feed
	}
	s.resolve(b, err)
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
			q.endLookUp(s)
		case s.stored.ID == 0:
			clear(s.data)
			q.deliver(s, nil)
		case q.borrow(s):
		case s.stored.Flags&blocks.Damaged != 0 || s.place == 0:
			q.lanes.reviews.add(s)
		case q.readCached(s), q.readAround(s):
		default:
			q.readFromDisk(s)
		}
	}
	q.resolved = q.resolved[:0]
	if q.pool.host != nil {
		q.planWindows()
		q.followStreams()
	}
	if len(q.misses) == 0 {
		return
	}

	leaders, missedLanding := q.pool.flights.join(q.misses, landings)
	q.landed = q.landed[:0]
	for _, s := range leaders {
		// A read that ended since the cache was asked has left its block there.
		if missedLanding && (q.borrow(s) || q.readCached(s)) {
			q.landed = append(q.landed, s)
		} else {
			q.disk.reads = append(q.disk.reads, s)
		}
	}
	q.land()
}

// readFromDisk is for a slot that joins another's read, or makes its own.
func (q *Queue) readFromDisk(s *slot) {
	if q.cache != nil && !q.private && s.reads() && !s.unshared {
		q.misses = append(q.misses, s)
	} else {
		q.disk.reads = append(q.disk.reads, s)
	}
}

// minWarmBatch is the smallest batch whose misses are worth overlapping.
const minWarmBatch = 3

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
		return true
	}
	if host := q.pool.host; host != nil {
		host.Lent(s.stored.Location, q.owner())
	}
	q.deliver(s, &q.counters.BlocksReadBorrowed)
	return true
}

// staging returns room for the pages of one read of compressed blocks.
func (q *Queue) staging() []byte {
	if q.staged == nil {
		q.staged = make([]byte, maxStaged*BlockSize)
	}
	return q.staged
}

// stage returns the pages of a read of compressed blocks in one piece, and out of
// the slots' buffers, which are about to get the blocks.
func (q *Queue) stage(t *transfer) (pages []byte) {
	switch at, first := t.slots[0].stored.Location, t.slots[0].place; {
	case !t.staged:
	case t.pair != nil:
		pages = t.op.Buffers[0]
		prefetch.Slice(at.In(pages, first))
	case len(t.slots) == 1 && t.pages == 1:
		pages = q.staging()
		copy(at.In(pages, first), at.In(t.page(0), first))
	default:
		pages = q.staging()
		for i := range t.pages {
			copy(pages[i*BlockSize:], t.page(i))
		}
	}
	return pages
}

// readEnded leaves the slots of one disk read to be verified.
func (q *Queue) readEnded(t *transfer) {
	p, first := q.pool, t.slots[0].place
	cached := p.host != nil && t.op.Err == nil && (!t.slots[0].request.scans() || p.diskKind() == diskSeeks)
	if p.host != nil {
		p.noteMisses(1)
	}
	for i := 0; i < t.pages && cached; i++ {
		p.host.Insert(hostcache.KeyOf(first+core.PBN(i), q.owner()), t.page(i), true)
	}
	pages := q.stage(t)
	for _, s := range t.slots {
		if t.op.Err != nil || t.staged && !codec.Unpack(s.data, s.stored.Location.In(pages, first)) {
			q.readAgain(s)
			continue
		}
		s.hostCached = cached
		q.arrived = append(q.arrived, s)
	}
}

func (q *Queue) verifyArrived() {
	if len(q.arrived) > 0 {
		q.crew.do(byteWork{(*Pool).verify, (*Queue).deliverIntact}, q.arrived)
		q.arrived = q.arrived[:0]
	}
}

func (q *Queue) deliverIntact(slots []*slot) {
	q.landed = q.landed[:0]
	for _, s := range slots {
		if !s.intact {
			q.readAgain(s)
			continue
		}
		if s.hostCached {
			q.pool.host.Hand(s.stored.Location, q.owner())
		}
		if s.leads {
			q.landed = append(q.landed, s)
		}
		q.deliver(s, &q.counters.BlocksReadDisk)
	}
	q.land()
}

// readAgain leaves a slot's read to the lane that can wait.
func (q *Queue) readAgain(s *slot) {
	q.pool.flights.abort(s)
	q.lanes.reviews.add(s)
}

// deliver passes on a slot whose buffer holds verified content, and counts it
// under its source.
func (q *Queue) deliver(s *slot, source *int64) {
	if !s.reads() {
		s.base = s.fingerprint
		q.incoming = append(q.incoming, s)
		return
	}
	q.counters.BlocksRead++
	if source != nil {
		if s.request.detour != nil {
			source = &q.counters.BlocksReadRemote
		}
		*source++
	}
	q.verified = append(q.verified, s)
}

// copyOutVerified gives the readers their blocks. All copies come before all
// notes, because a note takes a lock, and that waits for earlier stores.
func (q *Queue) copyOutVerified() {
	for _, s := range q.verified {
		if !s.copied {
			s.copyOut()
		}
		q.finish(s, s.err)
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
