package ioqueue

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/volume"
	"vhost-dedup/internal/base/offheap"
)

// passBlocks bounds the blocks that one Poll starts, so that the disk gets
// going early and the ledger's lock is held briefly.
const passBlocks = 256

// Queue runs many requests on one volume at once, for an event loop.
// One goroutine at a time may use it. It allocates nothing per request.
//
// Each block of a request takes a slot through these lists:
//
//	read:   lookups → resolved → cache, another's read, or disk and arrived → verified → finished
//	write:  incoming → hashed → commits → (unless hole or duplicate: unplaced → disk or logging → commits) → mapped → finished
//
// A partial write takes the first path to get the block and then the second.
// A slot that would have to wait at any step leaves for a slow path, and the rest go on.
// One whose block is still with a remote ends, and a Parked takes its place.
type Queue struct {
	borrower
	engine      *Engine
	volume      *volume.Volume
	guest       bool // background work gives way to it
	slots       slotSupply
	disk        *blockstore.Client
	slow        slowPaths
	workers     workerGroup
	helpers     sync.WaitGroup    // the goroutines of both
	pace        *background.Pacer // spans unmaps, since a guest sends a large trim in pieces
	expedited   atomic.Bool
	completions *diskio.Mailbox[completion]
	cursor      space.Cursor // requires the ledger's lock
	placed      writeRun

	outstanding int
	waiting     []*Request // with blocks that have no slot yet, from index head
	head        int
	posted      []completion
	completed   []*Request
	counters    core.Counters
	flushes     flushHistory
	forecast    flushForecast
	writes      quota.Writes
	streams     streams
	prefetching atomic.Int32 // jobs on that slow path
	allocating  int          // slots on that one

	lookups, resolved, arrived, verified                           []*slot
	incoming, hashed, commits, unplaced, logging, mapped, finished []*slot

	// Scratch space of single steps.
	misses, led []*slot
	entries     []cachedEntry

	remoteWait context.Context //nolint:containedctx // for the requests from now on
	interrupt  context.CancelFunc
	parking    []*Parked // not handed to the fetcher yet

	editing map[core.LBN]*slot // the last partial write in line for each block
	writing slotSet            // new content on its way to the disk
}

// A completion comes from another goroutine: a slot, or the end of a task, a job or a wait.
type completion struct {
	slot    *slot
	task    *task
	parked  *Parked
	request *Request
	err     error
}

// NewQueue returns a guest's queue, which tries cache, unless that is nil, before the disk.
func (e *Engine) NewQueue(v *volume.Volume, cache Cache) (*Queue, error) {
	if err := e.Scheduler.Enter(); err != nil {
		return nil, err
	}
	q, err := newQueue(e)
	if err != nil {
		e.Scheduler.Leave()
		return nil, err
	}
	q.volume, q.disk.Meter, q.guest, q.borrower = v, &v.Meter, true, e.newBorrower(cache)
	q.remoteWait, q.interrupt = context.WithCancel(context.Background())
	return q, nil
}

func newQueue(e *Engine) (q *Queue, err error) {
	q = &Queue{engine: e, editing: map[core.LBN]*slot{}, pace: e.Scheduler.NewPacer(background.Normal)}
	if q.completions, err = diskio.NewMailbox[completion](); err != nil {
		return nil, err
	}
	if q.disk, err = e.Store.NewClient(&q.slots); err != nil {
		return nil, errors.Join(err, q.completions.Close())
	}
	if q.slots, err = newSlotSupply(e.buffers); err != nil {
		return nil, errors.Join(err, q.completions.Close(), q.disk.Close())
	}
	q.pace.Urgent = q.expedited.Load
	q.slow.init(q)
	q.workers.init(q)
	return q, nil
}

// Close completes the outstanding requests and frees the queue. Those that need a
// remote end as with Interrupt.
func (q *Queue) Close() error {
	defer q.engine.Scheduler.Leave()
	q.Expedite()
	q.interrupt()
	Drain(q)
	q.retire()
	return q.free()
}

// retire follows drain. From then on nothing uses the queue's volume.
func (q *Queue) retire() {
	q.engine.Scheduler.Wait(&q.helpers)
	q.engine.Ledger.Exclusive(func(tx *ledger.Tx) {
		tx.Space.Retire(&q.cursor)
		tx.Space.Retire(&q.engine.scattered)
	})
}

func (q *Queue) free() error {
	offheap.Free(q.slots.reserve.memory)
	return errors.Join(q.disk.Close(), q.completions.Close())
}

// WaitFDs returns descriptors to wait on after Poll has returned false.
// One of them is readable as soon as there is work again.
func (q *Queue) WaitFDs() []int { return []int{q.disk.FD(), q.completions.FD()} }

// Submit adds a request, which later calls to Poll carry out. The caller
// bounds the number outstanding.
func (q *Queue) Submit(r *Request) {
	r.started, r.parts, r.flushed, r.err, r.remoteWait = 0, 1, false, nil, q.remoteWait
	q.outstanding++
	switch {
	case r.Op == OpFlush:
		q.startFlush(r)
	case r.Op > OpWriteZeroes || r.Offset < 0 || r.Length < 0 || r.Length > math.MaxInt64-core.BlockSize-r.Offset:
		q.endPart(r, fmt.Errorf("%w request: operation %d, %d bytes at %d", core.ErrInvalid, r.Op, r.Length, r.Offset))
	case r.Op == OpDiscard:
		q.startUnmap(r)
	case r.Op == OpRead:
		r.run = q.streams.note(r.Offset, r.Length).run
		q.waiting = append(q.waiting, r)
	default:
		q.forecast.noteWrite()
		if !r.Again { // or a bulk write would come to pass for a small one, and take the reserve
			r.demand = q.writes.Note(r.Offset, r.Length)
		}
		if r.Op == OpWriteZeroes && !r.wholeBlocks().Empty() {
			r.parts++
			q.startUnmap(r)
		}
		q.waiting = append(q.waiting, r)
	}
}

// Poll moves every request on as far as it can without waiting, and reports
// whether it did anything. It appends to the journal in the kernel's cache, and
// runs a flush itself, or one that it expects, if that is all there is to do and the disk is fast.
func (q *Queue) Poll() bool {
	if q.outstanding == 0 {
		return q.commitEarly()
	}
	busy := q.collectCompletions()
	busy = q.disk.Reap() || busy
	q.verifyArrived()
	q.finishSlots()
	arriving := q.startBlocks()
	busy = q.takeIn() || busy
	busy = q.workers.poll() || busy
	if len(q.lookups)+len(q.hashed)+len(q.commits) > 0 || q.mayPlace() {
		if q.guest {
			q.engine.Scheduler.NoteGuestPass()
		}
		q.consultLedger()
		busy = true
	}
	busy = q.logPlaced() || busy
	if len(q.resolved) > 0 {
		q.fetchResolved()
	}
	busy = q.disk.Submit(&q.counters, arriving, q.workers.hashesWrites()) || arriving || busy
	q.finishSlots()
	q.flushAlone()
	busy = q.slow.dispatch() || busy
	busy = q.completeRequests() || busy
	if busy {
		q.slots.shrink()
	}
	return busy
}

// startBlocks gives slots to waiting requests, oldest first.
func (q *Queue) startBlocks() (started bool) {
	for budget := passBlocks; q.head < len(q.waiting) && budget > 0; {
		r := q.waiting[q.head]
		off := r.Offset + r.started
		switch whole := r.wholeBlocks(); {
		case r.started == r.Length || r.err != nil:
			q.head++
			q.endPart(r, nil)
		case r.Op == OpWriteZeroes && off%core.BlockSize == 0 && !whole.Empty() && core.BlockOf(off) == whole.Lo:
			r.started = whole.Hi.Offset() - r.Offset // a job unmaps these
		default:
			s := q.slots.take()
			if s == nil {
				budget = 0
				continue
			}
			s.request, s.queue, s.lbn, s.lo = r, q, core.BlockOf(off), int(off%core.BlockSize)
			s.hi = int(min(core.BlockSize, int64(s.lo)+r.Length-r.started))
			r.started += int64(s.hi - s.lo)
			r.parts++
			budget--
			q.startSlot(s)
		}
		started = true
	}
	if q.head*2 >= len(q.waiting) {
		q.waiting, q.head = q.waiting[:copy(q.waiting, q.waiting[q.head:])], 0
	}
	return started
}

func (q *Queue) startSlot(s *slot) {
	switch {
	case s.reads():
		q.lookups = append(q.lookups, s)
	case s.partial():
		q.beginEdit(s)
	default:
		q.incoming = append(q.incoming, s)
	}
}

func (q *Queue) collectCompletions() bool {
	q.posted = q.completions.Collect(q.posted[:0])
	for _, l := range q.posted {
		if l.task != nil {
			l.task.done = true
			continue
		}
		if l.parked != nil {
			l.parked.resume(l.err)
			continue
		}
		if l.slot == nil {
			q.endPart(l.request, l.err)
			continue
		}
		if l.slot.allocating {
			l.slot.allocating = false
			q.allocating--
		}
		q.route(l.slot)
	}
	return len(q.posted) > 0
}

// finish ends a slot. Its buffer stays valid until the next finishSlots.
func (q *Queue) finish(s *slot, err error) {
	s.err = err
	q.finished = append(q.finished, s)
}

func (q *Queue) finishSlots() {
	q.copyOutVerified()
	for _, s := range q.finished {
		if !s.reads() && s.partial() {
			q.endEdit(s)
		}
		if s.err != nil && q.park(s) {
			q.slots.put(s)
			continue
		}
		if s.err != nil || s.repaired {
			q.report(s)
		}
		if s.err == nil && !s.reads() {
			q.wrote(s)
		}
		q.endPart(s.request, s.err)
		q.slots.put(s)
	}
	if q.finished = q.finished[:0]; len(q.parking) > 0 {
		q.handOverParked()
	}
}

// endPart notes that one part of a request has ended.
func (q *Queue) endPart(r *Request, err error) {
	if r.err == nil {
		r.err = err
	}
	if r.parts--; r.parts > 0 {
		return
	}
	if r.Durable && r.err == nil && r.Op != OpRead && r.Op != OpFlush && !r.flushed {
		r.parts, r.flushed = 1, true
		q.startFlush(r)
		return
	}
	q.completed = append(q.completed, r)
}

func (q *Queue) completeRequests() bool {
	if len(q.completed) == 0 {
		return false
	}
	// Whoever sees a request end also sees it counted.
	q.volume.Meter.Add(q.counters)
	q.counters = core.Counters{}
	ended := len(q.completed) // Done may submit requests that end at once
	for _, r := range q.completed {
		q.outstanding--
		r.Payload.Done(r.err)
	}
	q.completed = slices.Delete(q.completed, 0, ended)
	return true
}
