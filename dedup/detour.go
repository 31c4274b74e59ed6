package dedup

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// A detour is a part of a request that needs one piece of a remote. It holds no slot
// and no goroutine while it waits, and then runs as a request of its own.
type detour struct {
	Request
	queue  *Queue
	parent *Request
	feed   *feed // nil if the block became absent after its lookup

	stopWaiting func() bool
	unstored    *fetch // which has the content, if the pool could not take it
}

// Interrupt ends the outstanding requests that wait for a remote, or come to, with
// ErrInterrupted. All others go on, and later ones wait as usual. So the queue
// drains during an outage, which Hurry does not bring about. A guest must not be
// told that such a request failed: keep it, and submit it again.
func (q *Queue) Interrupt() {
	q.interrupt()
	q.patience, q.interrupt = context.WithCancel(context.Background())
}

// endLookUp takes a slot whose lookup has given an error.
func (q *Queue) endLookUp(s *slot) {
	d := s.request.detour
	if d == nil || d.unstored == nil || d.feed != s.feed || !errors.Is(s.err, ledger.ErrAbsent) {
		q.finish(s, s.err)
		return
	}
	t := d.unstored
	if !s.reads() {
		q.finish(s, t.unstored)
		return
	}
	copy(s.data[:BlockSize], t.content[(s.lbn-t.span.Lo)*BlockSize:])
	s.err, s.fingerprint = nil, q.pool.contentFingerprint(s.data)
	q.deliver(s, &q.counters.BlocksReadRemote)
}

// divert hands the bytes of a finished slot to a detour, if its block is absent.
func (q *Queue) divert(s *slot) bool {
	if !errors.Is(s.err, ledger.ErrAbsent) {
		return false
	}
	r, off, length := s.request, int64(s.lbn)*BlockSize+int64(s.lo), int64(s.hi-s.lo)
	if n := len(q.detours); n > 0 && s.lbn%pieceBlocks != 0 {
		if d := q.detours[n-1]; d.parent == r && d.feed == s.feed && d.Offset+d.Length == off {
			d.Length += length
			q.endPart(r, nil)
			return true
		}
	}
	d := &detour{queue: q, parent: r, feed: s.feed}
	d.Request = Request{
		Op: r.Op, Offset: off, Length: length, Payload: d, Concurrent: r.Concurrent,
		pastEnd: r.pastEnd, demand: r.demand, run: r.run, parts: 1, patience: r.patience, detour: d,
	}
	q.detours = append(q.detours, d)
	q.outstanding++
	return true
}

func (q *Queue) parkDetours() {
	for _, d := range q.detours {
		switch {
		case d.patience.Err() != nil:
			q.endPart(&d.Request, ErrInterrupted)
		case d.feed == nil:
			q.mail.Post(letter{detour: d})
		default:
			d.feed.park(d)
		}
	}
	clear(q.detours)
	q.detours = q.detours[:0]
}

func (d *detour) blocks() core.Span {
	return core.Span{Lo: core.LBN(d.Offset / BlockSize), Hi: firstWhole(d.Offset + d.Length)}
}

// wake requires the fetcher's mu.
func (d *detour) wake(err error) {
	d.stopWaiting()
	d.queue.pool.fetcher.waiting.Add(-1)
	d.queue.mail.Post(letter{detour: d, err: err})
}

func (d *detour) resume(err error) {
	q := d.queue
	if err == nil {
		q.waiting = append(q.waiting, &d.Request)
		return
	}
	if !errors.Is(err, ErrInterrupted) {
		q.pool.logError("request failed on a block that cannot be fetched", err, zap.String("volume", q.volume.Info().Name), zap.Int64("offset", d.Offset))
	}
	q.endPart(&d.Request, err)
}

func (d *detour) shift(off int64) int64 { return off + d.Offset - d.parent.Offset }

func (d *detour) CopyIn(p []byte, off int64) error  { return d.parent.Payload.CopyIn(p, d.shift(off)) }
func (d *detour) CopyOut(p []byte, off int64) error { return d.parent.Payload.CopyOut(p, d.shift(off)) }
func (d *detour) Holds(off int64, fp Fingerprint)   { d.parent.Payload.Holds(d.shift(off), fp) }

func (d *detour) Done(err error) {
	if d.unstored != nil {
		d.queue.pool.schedule(d.unstored.releaseLocked)
	}
	d.queue.endPart(d.parent, err)
}
