package ioqueue

import (
	"context"
	"errors"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// A Fetcher brings the absent blocks of lazy volumes into their backings.
type Fetcher interface {
	// Await calls p.Wake once, from any goroutine, when p should run again.
	Await(p *Parked)
}

// PieceBlocks is the aligned unit in which a Fetcher works.
const PieceBlocks = blockstore.PackBlocks

// Parked is a part of a request that needs one piece of a remote. It holds no slot
// and no goroutine while it waits, and then runs as a request of its own.
type Parked struct {
	Request
	Backing core.VolumeID // zero if the block became absent after its lookup

	queue    *Queue
	parent   *Request
	unstored *Unstored
}

// Unstored is a piece that was fetched, and that the pool could not take.
type Unstored struct {
	First   core.LBN
	Content []byte
	Cause   error
	Release func() // follows the last use
}

// Interrupt ends the outstanding requests that wait for a remote, or come to, with
// ErrInterrupted. All others go on, and later ones wait as usual. So the queue
// drains during an outage, which Expedite does not bring about. A guest must not be
// told that such a request failed: keep it, and submit it again.
func (q *Queue) Interrupt() {
	q.interrupt()
	q.remoteWait, q.interrupt = context.WithCancel(context.Background())
}

// endLookUp takes a slot whose lookup has given an error.
func (q *Queue) endLookUp(s *slot) {
	switch p := s.request.parked; {
	case p == nil || p.unstored == nil || p.Backing != s.backing || !errors.Is(s.err, ledger.ErrAbsent):
		q.finish(s, s.err)
	case !s.reads():
		q.finish(s, p.unstored.Cause)
	default:
		copy(s.Data[:core.BlockSize], p.unstored.Content[(s.lbn-p.unstored.First).Offset():])
		s.err, s.fingerprint = nil, q.engine.Store.FingerprintOrZero(s.Data)
		q.deliver(s, &q.counters.BlocksReadRemote)
	}
}

// park hands the bytes of a finished slot to a Parked, if its block is absent.
func (q *Queue) park(s *slot) bool {
	if !errors.Is(s.err, ledger.ErrAbsent) {
		return false
	}
	r, off, length := s.request, s.lbn.Offset()+int64(s.lo), int64(s.hi-s.lo)
	if n := len(q.parking); n > 0 && s.lbn%PieceBlocks != 0 {
		if p := q.parking[n-1]; p.parent == r && p.Backing == s.backing && p.Offset+p.Length == off {
			p.Length += length
			q.endPart(r, nil)
			return true
		}
	}
	p := &Parked{Backing: s.backing, queue: q, parent: r}
	p.Request = Request{
		Op: r.Op, Offset: off, Length: length, Payload: p, Concurrent: r.Concurrent, Patient: r.Patient,
		pastEnd: r.pastEnd, demand: r.demand, run: r.run, parts: 1, remoteWait: r.remoteWait, parked: p,
	}
	q.parking = append(q.parking, p)
	q.outstanding++
	return true
}

func (q *Queue) handOverParked() {
	for _, p := range q.parking {
		if p.remoteWait.Err() != nil {
			q.endPart(&p.Request, core.ErrInterrupted)
		} else {
			q.engine.Fetcher.Await(p)
		}
	}
	clear(q.parking)
	q.parking = q.parking[:0]
}

// Blocks returns those that it needs.
func (p *Parked) Blocks() core.Span {
	return core.Span{Lo: core.BlockOf(p.Offset), Hi: core.BlockAfter(p.Offset + p.Length)}
}

// Volume returns the one that it is a request of.
func (p *Parked) Volume() core.VolumeID { return p.queue.volume.ID }

// Context ends when it should wait no longer.
func (p *Parked) Context() context.Context { return p.remoteWait }

// StreamBytes is the length of the run of reads that it continues.
func (p *Parked) StreamBytes() int64 { return p.run }

// Wake fails it with err, or has it look its blocks up again. Those that are still
// absent then come from unstored, unless that is nil.
func (p *Parked) Wake(unstored *Unstored, err error) {
	p.unstored = unstored
	p.queue.completions.Post(completion{parked: p, err: err})
}

func (p *Parked) resume(err error) {
	q := p.queue
	if err == nil {
		q.waiting = append(q.waiting, &p.Request)
		return
	}
	if !errors.Is(err, core.ErrInterrupted) {
		q.engine.Log.Failure("request failed on a block that cannot be fetched", err, q.where(p.Offset)...)
	}
	q.endPart(&p.Request, err)
}

func (p *Parked) inParent(off int64) int64 { return off + p.Offset - p.parent.Offset }

// CopyIn implements Payload.
func (p *Parked) CopyIn(b []byte, off int64) error {
	return p.parent.Payload.CopyIn(b, p.inParent(off))
}

// CopyOut implements Payload.
func (p *Parked) CopyOut(b []byte, off int64) error {
	return p.parent.Payload.CopyOut(b, p.inParent(off))
}

// Holds implements Payload.
func (p *Parked) Holds(off int64, fp core.Fingerprint) { p.parent.Payload.Holds(p.inParent(off), fp) }

// Done implements Payload.
func (p *Parked) Done(err error) {
	if p.unstored != nil {
		p.unstored.Release()
	}
	p.queue.endPart(p.parent, err)
}
