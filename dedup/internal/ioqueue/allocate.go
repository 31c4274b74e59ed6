package ioqueue

import (
	"errors"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/space"
)

// bulkBytes is the size from which a write counts as sequential.
const bulkBytes = 64 << 10

// writeRun follows the blocks that a queue places.
type writeRun struct {
	last   core.LBN
	blocks int // that each lay near the one before
}

// scattered notes a block, and reports whether it is unlikely to be read with those before it.
func (r *writeRun) scattered(l core.LBN) bool {
	if max(l, r.last)-min(l, r.last) > space.ExtentBlocks {
		r.blocks = 0
	}
	r.last, r.blocks = l, r.blocks+1
	return r.blocks <= bulkBytes/core.BlockSize
}

// wantPlace puts a slot in line for a free block.
func (q *Queue) wantPlace(s *slot) {
	seeks := q.engine.Store.Kind() == blockstore.DiskSeeks
	s.direct = !q.flushes.noteBlock(s.request.Length, seeks) || s.direct || s.repairing
	s.layout, s.cursor = space.Random, &q.cursor
	if s.request.Length >= bulkBytes {
		s.layout = space.Sequential
	}
	if q.placed.scattered(s.lbn) && s.layout == space.Random && seeks {
		s.cursor = &q.engine.scattered
	}
	q.unplaced = append(q.unplaced, s)
}

// mayPlace keeps the slots in line while the slow path has some, and the cursor.
func (q *Queue) mayPlace() bool { return len(q.unplaced) > 0 && q.allocating == 0 }

// placeAll gives out blocks until one must be waited for. The slow path gets
// the slots from there on.
func (q *Queue) placeAll(tx *ledger.Tx) {
	for _, s := range q.unplaced {
		if q.allocating == 0 && q.place(tx, s) == nil {
			q.route(s)
			continue
		}
		s.allocating = true
		q.allocating++
		q.slow.allocations.add(s)
	}
	q.unplaced = q.unplaced[:0]
}

// place sets the next step. Its only errors are obstacles.
func (q *Queue) place(tx *ledger.Tx, s *slot) error {
	logged, err := false, tx.Failure()
	if err == nil && !s.direct {
		logged, err = q.engine.Ledger.MayLog(tx)
	}
	if err == nil {
		s.Place, err = tx.Space.Allocate(s.cursor, s.layout)
	}
	if core.IsObstacle(err) {
		return err
	}
	if s.next, s.err = toWrite, err; err != nil {
		s.next = toRelease
	} else if logged {
		s.next = toLog
	}
	return nil
}

// placeSlowly is the slow path of slots that wait for a free block.
func (q *Queue) placeSlowly(batch []*slot) {
	e := q.engine
	var err error
	placed := 0
	for ; placed < len(batch); placed++ {
		if err = e.Ledger.Allocate(batch[placed].cursor, func(tx *ledger.Tx) error { return q.place(tx, batch[placed]) }); err != nil {
			break
		}
	}
	for _, s := range batch[:placed] {
		s.send(s.next)
	}
	e.Quota.WarnIfFilling()
	// The blocks that are held may be this queue's own, so its loop must go on.
	next := toRelease
	if errors.Is(err, space.ErrHeld) {
		if err = e.Ledger.AwaitHeld(); err == nil {
			next = toAllocate
		}
	}
	for _, s := range batch[placed:] {
		s.err = err
		s.send(next)
	}
}

// afford reports why a slot may not take a block, map nodes, or both.
func (q *Queue) afford(tx *ledger.Tx, s *slot, newBlock bool) error {
	return q.engine.Quota.Afford(tx, q.volume.State(tx), quota.Write{
		LBN: s.lbn, Demand: s.request.demand, NewBlock: newBlock, Written: s.Place != 0, Measured: s.measured,
	})
}
