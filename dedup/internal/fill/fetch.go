package fill

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
)

// A fetch brings one piece of a remote into its backing. A backing is only ever
// given what the remote has, so it does no harm to store a block twice, or to lose
// one in a crash.
type fetch struct {
	fetcher *fetcher
	first   core.LBN
	want    core.Span // the piece or, once that has met damage, a waiter's part of it

	// These require the Filler's mu.
	waiters []*waiter
	urgent  bool
	holders int // of its memory: the job, and the requests that read from content

	span     core.Span   // from the first block that was absent to the last
	content  []byte      // of the span
	lost     []core.Span // the parts of it that the remote names as damaged; content has the rest
	unstored error       // why the pool does not have it
}

// addFetchLocked takes a piece's first block.
func (f *fetcher) addFetchLocked(first core.LBN) *fetch {
	f.fetches[first] = &fetch{fetcher: f, first: first, want: core.Span{Lo: first, Hi: first + pieceBlocks}}
	return f.fetches[first]
}

func (t *fetch) beginLocked() {
	f := t.fetcher
	f.running++
	if t.holders, t.urgent = 1, len(t.waiters) > 0; t.urgent {
		f.urgent++
		f.ownUrgent++
	}
}

// releaseLocked follows each holder's last use of the content.
func (t *fetch) releaseLocked() {
	if t.holders--; t.holders > 0 {
		return
	}
	f := t.fetcher
	if f.running--; t.urgent {
		f.urgent--
		f.ownUrgent--
	}
	if t.content != nil {
		f.Store.Buffers.Put(t.content)
		t.content = nil
	}
}

func (t *fetch) run() {
	err := t.download()
	if t.hasContent(err) {
		t.unstored = t.store()
	}
	t.fetcher.schedule(func() { t.endLocked(err) })
}

// hasContent takes the outcome of download.
func (t *fetch) hasContent(err error) bool {
	return err == nil && !t.span.Empty() || len(t.lost) > 0 && t.lost[0] != t.span
}

func (t *fetch) download() (err error) {
	f := t.fetcher
	t.lost = nil
	if err := f.Ledger.Do(t.findAbsent); err != nil || t.span.Empty() {
		return err
	}
	if t.content, err = f.Store.Buffers.Take(); err != nil {
		return err
	}
	fetched, bytes := t.span.Hi-t.span.Lo, t.span.Bytes(f.size)
	t.content = t.content[:fetched.Offset()]
	clear(t.content) // it has held another volume's data, and the version may end within it
	err = f.call(f.ctx, func(r Remote) error { return r.ReadAt(f.ctx, t.content[:bytes.Length], bytes.Offset) })
	t.lost = lostWithin(err, t.span)
	for _, lost := range t.lost {
		clear(t.part(lost))
		fetched -= lost.Hi - lost.Lo
	}
	if t.hasContent(err) {
		f.blocks.Add(int64(fetched))
	}
	return err
}

// lostWithin returns the parts of r that a remote's error names as damaged.
func lostWithin(err error, r core.Span) (lost []core.Span) {
	if damage, ok := errors.AsType[*RemoteDamageError](err); ok {
		for _, l := range damage.Lost {
			if part := (core.Span{Lo: max(core.BlockOf(l.Offset), r.Lo), Hi: min(core.BlockAfter(l.Offset+l.Length), r.Hi)}); !part.Empty() {
				lost = append(lost, part)
			}
		}
	}
	return lost
}

func (t *fetch) part(r core.Span) []byte {
	return t.content[(r.Lo - t.span.Lo).Offset():(r.Hi - t.span.Lo).Offset()]
}

func (t *fetch) findAbsent(tx *ledger.Tx) error {
	state := t.fetcher.backing.State(tx)
	t.span = core.Span{}
	for l := t.want.Lo; l < min(t.want.Hi, state.Blocks()); l++ {
		e, err := tx.Maps.Lookup(state.Root, l)
		if err != nil {
			return err
		}
		if e == maps.Absent {
			if t.span.Empty() {
				t.span.Lo = l
			}
			t.span.Hi = l + 1
		}
	}
	return nil
}

// store leaves what is lost absent.
func (t *fetch) store() error {
	var needed int64
	for block := range slices.Chunk(t.content, core.BlockSize) {
		if !core.IsZero(block) {
			needed++
		}
	}
	done, err := t.fetcher.Quota.Promise(needed)
	if err != nil {
		return err
	}
	defer done()
	return eachSound(t.span, t.lost, t.storePart)
}

// eachSound visits the parts of a span between those that are lost.
func eachSound(rest core.Span, lostParts []core.Span, visit func(core.Span) error) error {
	for _, lost := range append(slices.Clip(lostParts), core.Span{Lo: rest.Hi}) {
		if part := (core.Span{Lo: rest.Lo, Hi: lost.Lo}); !part.Empty() {
			if err := visit(part); err != nil {
				return err
			}
		}
		rest.Lo = lost.Hi
	}
	return nil
}

func (t *fetch) storePart(r core.Span) error {
	f, off, content := t.fetcher, r.Lo.Offset(), t.part(r)
	if err := f.Scheduler.Enter(); err != nil {
		return err
	}
	defer f.Scheduler.Leave()
	whole := min(int64(len(content)), (f.size-off)&^(core.BlockSize-1))
	if err := f.Write(f.backing, content[:whole], off); err != nil || whole == int64(len(content)) {
		return err
	}
	// A write of part of the last block would wait for that block.
	return f.Run(f.Scheduler.Serving(), f.backing, []ioqueue.Call{{Op: ioqueue.OpWrite, Offset: off + whole, Length: core.BlockSize, Data: content[whole:], PastEnd: true}})
}

// endLocked tells the waiters, or has them wait for another attempt.
func (t *fetch) endLocked(err error) {
	f := t.fetcher
	defer t.releaseLocked()
	if t.unstored != nil || err != nil && !errors.Is(err, errRemoteDamage) {
		f.skipped = true
	}
	switch {
	case errors.Is(err, errOutage) && len(t.waiters) > 0:
		f.queued = append(f.queued, t)
		return
	case errors.Is(err, errOutage):
	case err != nil && f.Scheduler.Running().Err() != nil:
		err = core.ErrInterrupted
	case f.ctx.Err() != nil:
		err = nil // the volumes have other content by now, or are gone
	default:
		t.noteLocked(err)
		if len(t.lost) > 0 {
			t.failLocked(err, t.needsLost)
			err = nil
		} else if errors.Is(err, core.ErrDamaged) && t.narrowLocked(err) {
			f.queued = append(f.queued, t)
			return
		}
	}
	delete(f.fetches, t.first)
	for _, w := range t.waiters {
		var unstored *ioqueue.Unstored
		if t.unstored != nil && t.want.Covers(w.Blocks()) {
			unstored = &ioqueue.Unstored{First: t.span.Lo, Content: t.content, Cause: t.unstored, Release: func() { f.schedule(t.releaseLocked) }}
			t.holders++
		}
		f.wakeLocked(w, unstored, err)
	}
	t.waiters = nil
}

// noteLocked tells the fill what has become of the piece.
func (t *fetch) noteLocked(err error) {
	f := t.fetcher
	if t.hasContent(err) {
		f.full, f.fullAt = t.unstored, time.Now()
	}
	for _, lost := range t.lost {
		f.noteDamageLocked(err, lost)
	}
	if !errors.Is(err, errRemoteDamage) {
		f.failure = cmp.Or(f.failure, err)
	} else if len(t.lost) == 0 {
		f.noteDamageLocked(err, t.span)
	}
	f.failure = cmp.Or(f.failure, t.unstored)
}

func (t *fetch) needsLost(blocks core.Span) bool {
	return slices.ContainsFunc(t.lost, func(lost core.Span) bool { return lost.Lo < blocks.Hi && blocks.Lo < lost.Hi })
}

// failLocked ends the waiters whose blocks cannot all be had.
func (t *fetch) failLocked(damage error, fails func(blocks core.Span) bool) {
	t.waiters = slices.DeleteFunc(t.waiters, func(w *waiter) bool {
		failed := fails(w.Blocks())
		if failed {
			t.fetcher.wakeLocked(w, nil, damage)
		}
		return failed
	})
}

// narrowLocked is for damage that the remote does not locate. It fails the waiters that
// are sure to need it, reports whether others are left, and then aims at the first of those alone.
func (t *fetch) narrowLocked(damage error) bool {
	t.failLocked(damage, func(blocks core.Span) bool { return blocks.Covers(t.want) })
	if len(t.waiters) > 0 {
		t.want = t.waiters[0].Blocks()
	}
	return len(t.waiters) > 0
}
