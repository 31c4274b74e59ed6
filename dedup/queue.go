package dedup

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// passBlocks bounds the blocks that one Poll starts, so that the disk gets
// going early and the pool's lock is held briefly.
const passBlocks = 256

// Queue runs many requests on one volume at once, for an event loop.
// One goroutine at a time may use it. It allocates nothing per request.
//
// Each block of a request takes a slot through these lists:
//
//	read:   lookups → resolved → cache, another's read, or disk and arrived → verified → finished
//	write:  incoming → hashed → commits → (unless hole or duplicate: unplaced → disk → commits) → mapped → finished
//
// A partial write takes the first path to get the block and then the second.
// A slot that would have to wait at any step leaves for a lane, and the rest go on.
// One whose block is still with a remote ends, and a detour takes its place.
type Queue struct {
	pool    *Pool
	volume  *Volume
	cache   Cache
	slots   slotSupply
	disk    *diskQueue
	lanes   lanes
	crew    crew
	helpers sync.WaitGroup // the goroutines of lanes and crew
	pace    *pacer         // spans unmaps, since a guest sends a large trim in pieces
	mail    *diskio.Mailbox[letter]
	cursor  space.Cursor // requires the pool's lock

	outstanding int
	waiting     []*Request // with blocks that have no slot yet, from index head
	head        int
	letters     []letter
	completed   []*Request
	counters    Counters
	flushes     flushHistory
	writes      writeRuns
	ahead       readAhead
	prefetching atomic.Int32 // jobs in that lane
	allocating  int          // slots in that lane
	private     bool         // the volume's flag, as of the last lookup

	lookups, resolved, arrived, verified                  []*slot
	incoming, hashed, commits, unplaced, mapped, finished []*slot

	// Scratch space of single steps.
	misses, landed []*slot
	glimpses       []glimpse
	expected       []Fingerprint
	staged         []byte // see staging

	patience  context.Context //nolint:containedctx // for the requests from now on
	interrupt context.CancelFunc
	detours   []*detour // not parked yet

	editing map[core.LBN]*slot // the last partial write in line for each block
	writing slotSet            // new content on its way to the disk
}

// letter comes from another goroutine: a slot, or the end of a shift, a job or a wait.
type letter struct {
	slot    *slot
	shift   *shift
	detour  *detour
	request *Request
	err     error
}

// NewQueue returns a queue that tries cache before the disk. With a nil cache
// every block is read from the disk for each request that wants it.
func (v *Volume) NewQueue(cache Cache) (*Queue, error) {
	if err := v.pool.enter(); err != nil {
		return nil, err
	}
	q, err := newQueue(v.pool)
	if err != nil {
		v.pool.users.Done()
		return nil, err
	}
	q.volume, q.cache = v, cache
	q.patience, q.interrupt = context.WithCancel(context.Background())
	return q, nil
}

func newQueue(p *Pool) (q *Queue, err error) {
	q = &Queue{pool: p, editing: map[core.LBN]*slot{}, ahead: readAhead{allowance: firstAllowance}}
	if q.mail, err = diskio.NewMailbox[letter](); err != nil {
		return nil, err
	}
	ring, err := p.meta.Files.Device.NewRing()
	if err != nil {
		return nil, errors.Join(err, q.mail.Close())
	}
	if q.slots, err = newSlotSupply(p.buffers); err != nil {
		return nil, errors.Join(err, q.mail.Close(), ring.Close())
	}
	q.disk, q.pace = &diskQueue{ring: ring, slots: &q.slots, noBuffer: q.readAgain}, p.newPacer()
	q.lanes.init(q)
	q.crew.init(q)
	return q, nil
}

// Close completes the outstanding requests and frees the queue. Those that need a
// remote end as with Interrupt.
func (q *Queue) Close() error {
	defer q.pool.users.Done()
	q.Hurry()
	q.interrupt()
	q.drain()
	q.retire()
	return q.free()
}

// retire follows drain. From then on nothing uses the queue's volume.
func (q *Queue) retire() {
	q.pool.await(&q.helpers)
	m := q.pool.meta
	m.Mu.Lock()
	defer m.Mu.Unlock()
	m.Space.Retire(&q.cursor)
}

func (q *Queue) free() error {
	offheap.Free(q.slots.reserve.memory)
	return errors.Join(q.disk.ring.Close(), q.mail.Close())
}

// WaitFDs returns descriptors to wait on after Poll has returned false.
// One of them is readable as soon as there is work again.
func (q *Queue) WaitFDs() []int { return []int{q.disk.ring.FD(), q.mail.FD()} }

// Submit adds a request, which later calls to Poll carry out. The caller
// bounds the number outstanding.
func (q *Queue) Submit(r *Request) {
	r.started, r.parts, r.flushed, r.err, r.patience = 0, 1, false, nil, q.patience
	q.outstanding++
	switch {
	case r.Op == OpFlush:
		q.startFlush(r)
	case r.Op > OpWriteZeroes || r.Offset < 0 || r.Length < 0 || r.Length > math.MaxInt64-BlockSize-r.Offset:
		q.endPart(r, fmt.Errorf("%w request: operation %d, %d bytes at %d", ErrInvalid, r.Op, r.Length, r.Offset))
	case r.Op == OpDiscard:
		q.startUnmap(r)
	case r.Op == OpRead:
		r.run = q.ahead.streams.note(r.Offset, r.Length).run
		q.waiting = append(q.waiting, r)
	default:
		r.demand = q.writes.note(r.Offset, r.Length)
		if r.Op == OpWriteZeroes && !r.wholeBlocks().Empty() {
			r.parts++
			q.startUnmap(r)
		}
		q.waiting = append(q.waiting, r)
	}
}

// Poll moves every request on as far as it can without waiting, and reports
// whether it did anything. It appends to the journal in the kernel's cache, and
// runs a flush itself if that is all there is to do and the disk is fast.
func (q *Queue) Poll() bool {
	if q.outstanding == 0 {
		return false
	}
	busy := q.collectMail()
	busy = q.collectDisk() || busy
	q.finishSlots()
	arriving := q.startBlocks()
	busy = q.takeIn() || busy
	busy = q.crew.poll() || busy
	if len(q.lookups)+len(q.hashed)+len(q.commits) > 0 || q.mayPlace() {
		if q.volume.feed == nil {
			q.pool.batches.Add(1)
		}
		q.consultPool()
		busy = true
	}
	if len(q.resolved) > 0 {
		q.fetchResolved()
	}
	busy = q.disk.submit(&q.counters, arriving, q.crew.hashesWrites()) || arriving || busy
	q.finishSlots()
	q.flushAlone()
	busy = q.lanes.dispatch() || busy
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
		case r.Op == OpWriteZeroes && off%BlockSize == 0 && !whole.Empty() && core.LBN(off/BlockSize) == whole.Lo:
			r.started = int64(whole.Hi)*BlockSize - r.Offset // a job unmaps these
		default:
			s := q.slots.take()
			if s == nil {
				budget = 0
				continue
			}
			s.request, s.queue, s.lbn, s.lo = r, q, core.LBN(off/BlockSize), int(off%BlockSize)
			s.hi = int(min(BlockSize, int64(s.lo)+r.Length-r.started))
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

func (q *Queue) collectMail() bool {
	q.letters = q.mail.Collect(q.letters[:0])
	for _, l := range q.letters {
		if l.shift != nil {
			l.shift.done = true
			continue
		}
		if l.detour != nil {
			l.detour.resume(l.err)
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
	return len(q.letters) > 0
}

func (q *Queue) collectDisk() bool {
	defer q.verifyArrived()
	return q.disk.reap(func(t *transfer) {
		if t.op.Write {
			q.writeEnded(t.slots, t.op.Err)
		} else {
			q.readEnded(t)
		}
	})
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
		if s.err != nil && q.divert(s) {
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
	if q.finished = q.finished[:0]; len(q.detours) > 0 {
		q.parkDetours()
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
	q.volume.count(q.counters)
	q.counters = Counters{}
	ended := len(q.completed) // Done may submit requests that end at once
	for _, r := range q.completed {
		q.outstanding--
		r.Payload.Done(r.err)
	}
	q.completed = slices.Delete(q.completed, 0, ended)
	return true
}
