package ioqueue

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/space"
)

// slot carries one block of a request through the queue. It has one owner at a
// time: the event loop, a slow path, or the leader that it follows.
type slot struct {
	blockstore.IO // its Stored is, in a write, the block being compared; its Place is then held for this slot
	chunk         *chunk
	index         int // in the chunk
	slotState
}

// A step is what the event loop does next with a slot that is handed to it.
type step uint8

const (
	toFinish        step = iota
	toLookUp             // find the stored block
	toFetch              // from the cache, another's read, or the disk
	toBorrow             // the disk has failed; only the cache can help
	toDeliverRead        // verified content from the disk
	toDeliverShared      // from another's read
	toDeliverCached      // from a read that went ahead
	toDeliverLent        // from the cache
	toCommit             // map it, or find that it is new content
	toLead               // new content: write it, unless another slot is doing so
	toAllocate
	toWrite
	toLog     // write it by way of the intent log
	toRelease // its write has ended, or will never begin
	toJournal // it is mapped, and ends when the journal has that
)

type slotState struct {
	request *Request
	queue   *Queue
	lbn     core.LBN
	lo, hi  int // the bytes of the block that the request covers
	next    step
	err     error

	fingerprint core.Fingerprint
	layout      space.Layout
	cursor      *space.Cursor
	found       index.Finding // for the fingerprint
	zero        bool          // the content to write is all zeros
	collides    bool          // other content has its fingerprint
	compared    bool          // it is equal to Stored
	duplicate   bool
	intact      bool // what the disk gave has its fingerprint
	borrowed    bool // the cache has filled it, verified
	copied      bool // to the reader
	measured    bool // the host has just been asked for its free space
	rewrite     bool // its write found no room, and gets a second try
	repairing   bool // it was borrowed, and is written only to repair Stored
	repaired    bool
	direct      bool          // it is not for the intent log
	allocating  bool          // it is on the slow path of allocations
	backing     core.VolumeID // which has yet to fetch the block

	// A partial write reads the block, patches it, and commits only if the
	// volume still has the content that it read.
	base     core.Fingerprint
	nextEdit *slot // another partial write to this block, waiting its turn

	// Slots that wait for this one's disk read or write, linked through link.
	// A leader's link is its chain in a slotSet.
	followers, link *slot
	source          core.PBN // its place when it began to lead; a write has none
	leads           bool     // it is in a slotSet, for others to follow
	unshared        bool     // must go to the disk itself
	alone           bool     // gains nothing from a window
}

func (s *slot) partial() bool { return s.hi-s.lo != core.BlockSize }
func (s *slot) reads() bool   { return s.request.Op == OpRead }

// marksLongRead picks the few slots that tell the Observer of a stream.
func (s *slot) marksLongRead() bool {
	return s.lbn%blockstore.PackBlocks == 0 && s.reads() && s.request.run >= longRun
}

// resolve records the outcome of a lookup.
func (s *slot) resolve(b blocks.Block, err error) {
	s.Stored, s.err, s.fingerprint, s.Place = b, err, b.Fingerprint, b.Location.PBN()
}

// payloadOffset is where the slot's bytes lie in the request.
func (s *slot) payloadOffset() int64 {
	return int64(s.lbn)*core.BlockSize + int64(s.lo) - s.request.Offset
}

// route takes a slot to its next step.
func (q *Queue) route(s *slot) {
	switch s.next {
	case toFinish:
		q.finished = append(q.finished, s)
	case toLookUp:
		q.lookups = append(q.lookups, s)
	case toFetch:
		q.resolved = append(q.resolved, s)
	case toBorrow:
		if !q.borrow(s) {
			q.finish(s, s.err)
		}
	case toDeliverRead:
		q.deliver(s, &q.counters.BlocksReadDisk)
	case toDeliverShared:
		q.deliver(s, &q.counters.BlocksReadShared)
	case toDeliverCached:
		q.deliver(s, &q.counters.BlocksReadCached)
	case toDeliverLent:
		q.deliver(s, &q.counters.BlocksReadBorrowed)
	case toCommit:
		q.commits = append(q.commits, s)
	case toLead:
		if q.writing.lead(s) {
			q.wantPlace(s)
		}
	case toAllocate:
		q.unplaced = append(q.unplaced, s)
	case toWrite:
		q.disk.Write(&s.IO)
	case toLog:
		q.logging = append(q.logging, s)
	case toRelease:
		q.release(s)
	case toJournal:
		q.mapped = append(q.mapped, s)
	}
}

// send hands a slot to its event loop from any goroutine.
func (s *slot) send(next step) {
	s.next = next
	s.queue.completions.Post(completion{slot: s})
}
