package ioqueue

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// lookUp finds the stored block of a slot. Its only errors are obstacles.
func (q *Queue) lookUp(tx *ledger.Tx, s *slot) error {
	state := q.volume.State(tx)
	var b blocks.Block
	err := state.Permit(!s.reads(), s.request.end())
	if err == nil {
		b, err = tx.Resolve(state, s.lbn)
	}
	if core.IsObstacle(err) {
		return err
	}
	if err != nil && errors.Is(err, ledger.ErrAbsent) {
		s.backing = state.Backing
	}
	s.resolve(b, err)
	return nil
}

// lookUpSlowly is the slow path of slots whose metadata is not in memory.
func (q *Queue) lookUpSlowly(batch []*slot) {
	q.preload(batch)
	for _, s := range batch {
		if err := q.engine.Ledger.Do(func(tx *ledger.Tx) error { return q.lookUp(tx, s) }); err != nil {
			s.err = err
		}
		s.send(toFetch)
	}
}

// fetchResolved finds the content of each slot whose block is now known.
func (q *Queue) fetchResolved() {
	shared := &q.engine.sharedReads
	ended := shared.ended.Load()
	q.misses = q.misses[:0]
	q.borrowAll(q.resolved)
	for _, s := range q.resolved {
		switch {
		case s.err != nil:
			q.endLookUp(s)
		case s.Stored.ID == 0:
			clear(s.Data)
			q.deliver(s, nil)
		case s.borrowed:
			q.useBorrowed(s)
		case s.Stored.Flags&blocks.Damaged != 0 || s.Place == 0:
			q.slow.rereads.add(s)
		case q.readCached(s), q.readAround(s):
		default:
			q.readFromDisk(s)
		}
	}
	q.resolved = q.resolved[:0]
	if room := q.disk.PlanWindows(); room > 0 {
		q.followStreams(room)
	}
	if len(q.misses) == 0 {
		return
	}

	leaders, missedEnd := shared.join(q.misses, ended)
	q.led = q.led[:0]
	for _, s := range leaders {
		// A read that ended since the cache was asked has left its block there.
		if missedEnd && (q.borrow(s) || q.readCached(s)) {
			q.led = append(q.led, s)
		} else {
			q.disk.Read(&s.IO)
		}
	}
	q.endSharedReads()
}

// readFromDisk is for a slot that joins another's read, or makes its own.
func (q *Queue) readFromDisk(s *slot) {
	if q.cache != nil && !q.private() && s.reads() && !s.unshared {
		q.misses = append(q.misses, s)
	} else {
		q.disk.Read(&s.IO)
	}
}

// readCached delivers a slot from the daemon's own memory, if it can.
func (q *Queue) readCached(s *slot) bool {
	if !q.disk.ReadLogged(&s.IO) && (s.unshared || !q.disk.ReadCached(&s.IO)) {
		return false
	}
	q.deliver(s, &q.counters.BlocksReadCached)
	return true
}

// readAround takes a miss for read-ahead, if the disk seeks or may.
func (q *Queue) readAround(s *slot) bool {
	switch kind := q.engine.Store.ReadAheadKind(); {
	case s.alone || kind == blockstore.DiskFast:
		return false
	case kind == blockstore.DiskUnknown:
		q.slow.probes.add(s)
	default:
		q.disk.ReadAround(&s.IO)
	}
	return true
}

// awaitProbe is the slow path of slots that came before the disk's kind was known.
func (q *Queue) awaitProbe(batch []*slot) {
	q.engine.Store.Probe(batch[0].Stored)
	for _, s := range batch {
		s.send(toFetch)
	}
}

// Scans implements blockstore.Owner.
func (s *slot) Scans() bool { return s.request.scans() }

// ReadEnded implements blockstore.Owner.
func (s *slot) ReadEnded(ok bool) {
	if q := s.queue; ok {
		q.arrived = append(q.arrived, s)
	} else {
		q.readAgain(s)
	}
}

// SkipWindow implements blockstore.Owner.
func (s *slot) SkipWindow() {
	s.alone = true
	s.queue.readFromDisk(s)
}

// WindowEnded implements blockstore.Owner.
func (s *slot) WindowEnded(outcome blockstore.WindowOutcome) {
	switch outcome {
	case blockstore.WindowFailed:
		s.alone, s.unshared = true, true
		s.send(toLookUp)
	case blockstore.WindowAsked:
		s.send(toDeliverRead)
	case blockstore.WindowJoined:
		s.send(toDeliverCached)
	}
}

func (q *Queue) verifyArrived() {
	if len(q.arrived) > 0 {
		q.workers.do(byteWork{(*Engine).verify, (*Queue).deliverIntact}, q.arrived)
		q.arrived = q.arrived[:0]
	}
}

func (q *Queue) deliverIntact(slots []*slot) {
	q.led = q.led[:0]
	for _, s := range slots {
		if !s.intact {
			q.readAgain(s)
			continue
		}
		if q.disk.Delivered(&s.IO); s.leads {
			q.led = append(q.led, s)
		}
		q.deliver(s, &q.counters.BlocksReadDisk)
	}
	q.endSharedReads()
}

// readAgain leaves a slot's read to the slow path.
func (q *Queue) readAgain(s *slot) {
	q.engine.sharedReads.abort(s)
	q.slow.rereads.add(s)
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
		if s.request.parked != nil {
			source = &q.counters.BlocksReadRemote
		}
		*source++
	}
	q.verified = append(q.verified, s)
}

// copyOutVerified gives the readers their blocks. All copies come before all
// notes, because a note takes a lock, and that waits for earlier stores.
func (q *Queue) copyOutVerified() {
	copyOut(q.verified)
	for _, s := range q.verified {
		if q.finish(s, s.err); s.err == nil && !s.partial() {
			s.request.Payload.Holds(s.payloadOffset(), s.fingerprint)
		}
	}
	q.verified = q.verified[:0]
}

// endSharedReads ends those of q.led. Delivery comes first: it puts the blocks into
// the cache, so that a reader always finds the read under way or a cached copy.
func (q *Queue) endSharedReads() {
	q.copyOutVerified()
	q.engine.sharedReads.end(q.led)
}
