package dedup

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

// passBlocks bounds the blocks that one Poll starts, so that the disk gets
// going early and Pool.mu is held briefly.
const passBlocks = 256

// Queue runs many requests on one volume at once, for an event loop.
// One goroutine at a time may use it. It allocates nothing per request.
//
// Each block of a request takes a slot through these lists:
//
//	read:   lookups → cache, another's read, or disk → verified → finished
//	write:  commits → (unless hole or duplicate: disk → commits) → finished
//
// A partial write takes the first path to get the block and then the second.
type Queue struct {
	pool   *Pool
	volume *Volume
	cache  Cache
	slots  slotSupply
	disk   *diskQueue
	jobs   *jobRunner
	mail   *diskio.Mailbox[letter]
	cursor cursor // guarded by pool.mu

	outstanding  int
	waiting      []*Request // with blocks that have no slot yet, from index head
	head         int
	letters      []letter
	completed    []*Request
	counters     Counters
	full         error // why this pass found no free block
	unflushed    int   // new blocks since the last flush
	flushesOften bool  // the last flush followed only a few
	private      bool  // the volume's flag, as of the last lookup

	lookups, resolved, verified, commits, finished []*slot

	// Scratch space of single steps.
	misses, landed []*slot
	warmed         []warmedBlock
	expected       []Fingerprint

	editing map[lbn]*slot // the last partial write in line for each block
	writing slotSet       // new content on its way to the disk
}

// letter is a result from another goroutine: a shared read, or a job.
type letter struct {
	slot    *slot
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
	return q, nil
}

func newQueue(p *Pool) (q *Queue, err error) {
	q = &Queue{pool: p, editing: map[lbn]*slot{}}
	if q.mail, err = diskio.NewMailbox[letter](); err != nil {
		return nil, err
	}
	ring, err := p.device.NewRing()
	if err != nil {
		return nil, errors.Join(err, q.mail.Close())
	}
	if q.slots, err = newSlotSupply(p.buffers); err != nil {
		return nil, errors.Join(err, q.mail.Close(), ring.Close())
	}
	q.disk, q.jobs = &diskQueue{ring: ring}, &jobRunner{queue: q, pace: p.newPacer()}
	return q, nil
}

// Close completes the outstanding requests and frees the queue.
func (q *Queue) Close() error {
	defer q.pool.users.Done()
	q.drain()
	q.retireCursor()
	return q.free()
}

func (q *Queue) retireCursor() {
	q.pool.mu.Lock()
	defer q.pool.mu.Unlock()
	q.pool.allocator.retire(&q.cursor)
}

func (q *Queue) free() error {
	q.jobs.stop()
	offheap.Free(q.slots.reserve.memory)
	return errors.Join(q.disk.ring.Close(), q.mail.Close())
}

// WaitFDs returns descriptors to wait on after Poll has returned false.
// One of them is readable as soon as there is work again.
func (q *Queue) WaitFDs() []int { return []int{q.disk.ring.FD(), q.mail.FD()} }

// Submit adds a request, which later calls to Poll carry out. The caller
// bounds the number outstanding.
func (q *Queue) Submit(r *Request) {
	r.started, r.parts, r.flushed, r.err = 0, 1, false, nil
	q.outstanding++
	switch {
	case r.Op == OpFlush:
		q.jobs.flush(r)
	case r.Op > OpWriteZeroes || r.Offset < 0 || r.Length < 0 || r.Length > math.MaxInt64-BlockSize-r.Offset:
		q.endPart(r, fmt.Errorf("%w request: operation %d, %d bytes at %d", ErrInvalid, r.Op, r.Length, r.Offset))
	case r.Op == OpDiscard:
		q.jobs.unmap(r)
	default:
		if r.Op == OpWriteZeroes && !r.wholeBlocks().empty() {
			r.parts++
			q.jobs.unmap(r)
		}
		q.waiting = append(q.waiting, r)
	}
}

// Poll moves every request on as far as it can without waiting for its data,
// and reports whether it did anything. It does wait when the pool's metadata
// or unsynced writes are at their limit, for metadata that is not in memory, for
// a lone flush to a fast disk, and to compare or repair a block.
func (q *Queue) Poll() bool {
	if q.outstanding == 0 {
		return false
	}
	busy := q.collectMail()
	busy = q.collectDisk() || busy
	q.finishSlots()
	arriving := q.startBlocks()
	if len(q.lookups)+len(q.commits) > 0 {
		q.consultPool()
		q.fetchResolved()
		busy = true
	}
	busy = q.disk.submit(&q.counters, arriving) || arriving || busy
	q.finishSlots()
	busy = q.jobs.dispatch() || busy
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
		case r.Op == OpWriteZeroes && off%BlockSize == 0 && !whole.empty() && lbn(off/BlockSize) == whole.lo:
			r.started = int64(whole.hi)*BlockSize - r.Offset // a job unmaps these
		default:
			s := q.slots.take()
			if s == nil {
				budget = 0
				continue
			}
			s.request, s.queue, s.lbn, s.lo = r, q, lbn(off/BlockSize), int(off%BlockSize)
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
		q.copyIn(s)
	}
}

// consultPool does all of a pass's work on the metadata under one lock.
func (q *Queue) consultPool() {
	p := q.pool
	p.batches.Add(1)
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(q.commits) > 0 {
		q.warmCommitsLocked()
		q.commitAllLocked()
	}
	q.warmLookupsLocked()
	state := &q.volume.state
	q.private = state.Flags&volumePrivate != 0
	for _, s := range q.lookups {
		var entry blockEntry
		if s.err = state.permit(!s.reads(), s.request.end()); s.err == nil {
			s.block, entry, s.err = p.maps.resolve(state.Root, s.lbn)
			s.fingerprint, s.flags = entry.fingerprint, entry.flags
		}
	}
	q.lookups, q.resolved = q.resolved, q.lookups
}

func (q *Queue) collectMail() bool {
	q.letters = q.mail.Collect(q.letters[:0])
	for _, l := range q.letters {
		if l.slot != nil {
			q.sharedReadEnded(l.slot, l.err)
		} else {
			q.endPart(l.request, l.err)
		}
	}
	return len(q.letters) > 0
}

func (q *Queue) collectDisk() bool {
	return q.disk.reap(func(op *diskio.Op, slots []*slot) {
		if op.Write {
			q.writeEnded(slots, op.Err)
		} else {
			q.readEnded(slots, op.Err)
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
		if s.err != nil {
			q.reportFailure(s)
		} else if !s.reads() {
			q.wrote(s)
		}
		q.endPart(s.request, s.err)
		q.slots.put(s)
	}
	q.finished = q.finished[:0]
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
		q.jobs.flush(r)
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
