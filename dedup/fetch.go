package dedup

import (
	"cmp"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
)

// A fetch brings one piece of a remote into its backing. A backing is only ever
// given what the remote has, so it does no harm to store a block twice, or to lose
// one in a crash.
type fetch struct {
	feed  *feed
	first core.LBN
	want  core.Span // the piece or, once that has met damage, a waiter's part of it

	// These require the fetcher's mu.
	waiters []*detour
	urgent  bool
	holders int // of its memory: the job, and the detours that read from content

	span     core.Span   // from the first block that was absent to the last
	content  []byte      // of the span
	lost     []core.Span // the parts of it that the remote names as damaged; content has the rest
	unstored error       // why the pool does not have it
}

// addFetchLocked takes a piece's first block.
func (f *feed) addFetchLocked(first core.LBN) *fetch {
	f.fetches[first] = &fetch{feed: f, first: first, want: core.Span{Lo: first, Hi: first + pieceBlocks}}
	return f.fetches[first]
}

func (t *fetch) beginLocked() {
	r := &t.feed.pool.fetcher
	r.running++
	if t.holders, t.urgent = 1, len(t.waiters) > 0; t.urgent {
		r.urgent++
		t.feed.urgent++
	}
}

// releaseLocked follows each holder's last use of the content.
func (t *fetch) releaseLocked() {
	if t.holders--; t.holders > 0 {
		return
	}
	r := &t.feed.pool.fetcher
	if r.running--; t.urgent {
		r.urgent--
		t.feed.urgent--
	}
	if t.content != nil {
		t.feed.pool.packBuffers.put(t.content)
		t.content = nil
	}
}

func (t *fetch) run() {
	err := t.download()
	if t.hasContent(err) {
		t.unstored = t.store()
	}
	t.feed.pool.schedule(func() { t.endLocked(err) })
}

// hasContent takes the outcome of download.
func (t *fetch) hasContent(err error) bool {
	return err == nil && !t.span.Empty() || len(t.lost) > 0 && t.lost[0] != t.span
}

func (t *fetch) download() (err error) {
	f := t.feed
	t.lost = nil
	if err := f.pool.meta.Do(t.findAbsentLocked); err != nil || t.span.Empty() {
		return err
	}
	if t.content, err = f.pool.packBuffers.take(); err != nil {
		return err
	}
	off := int64(t.span.Lo) * BlockSize
	t.content = t.content[:(t.span.Hi-t.span.Lo)*BlockSize]
	clear(t.content) // it has held another volume's data, and the version may end within it
	err = f.call(f.ctx, func(r Remote) error { return r.ReadAt(f.ctx, t.content[:min(int64(len(t.content)), f.size-off)], off) })
	fetched := t.span.Hi - t.span.Lo
	t.lost = lostWithin(err, t.span)
	for _, lost := range t.lost {
		clear(t.part(lost))
		fetched -= lost.Hi - lost.Lo
	}
	if t.hasContent(err) {
		f.pool.fetcher.blocks.Add(int64(fetched))
	}
	return err
}

// lostWithin returns the parts of r that a remote's error names as damaged.
func lostWithin(err error, r core.Span) (lost []core.Span) {
	if damage, ok := errors.AsType[*RemoteDamageError](err); ok {
		for _, l := range damage.Lost {
			if part := (core.Span{Lo: max(core.LBN(l.Offset/BlockSize), r.Lo), Hi: min(firstWhole(l.Offset+l.Length), r.Hi)}); !part.Empty() {
				lost = append(lost, part)
			}
		}
	}
	return lost
}

func (t *fetch) part(r core.Span) []byte {
	return t.content[(r.Lo-t.span.Lo)*BlockSize : (r.Hi-t.span.Lo)*BlockSize]
}

func (t *fetch) findAbsentLocked() error {
	m, state := t.feed.pool.meta, t.feed.backing.state
	t.span = core.Span{}
	for l := t.want.Lo; l < min(t.want.Hi, state.Blocks()); l++ {
		e, err := m.Maps.Lookup(state.Root, l)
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
	done, err := t.feed.pool.promise(t.content)
	if err != nil {
		return err
	}
	defer done()
	rest := t.span
	for _, lost := range t.lost {
		if err := t.storePart(core.Span{Lo: rest.Lo, Hi: lost.Lo}); err != nil {
			return err
		}
		rest.Lo = lost.Hi
	}
	return t.storePart(rest)
}

func (t *fetch) storePart(r core.Span) error {
	if r.Empty() {
		return nil
	}
	f, off, content := t.feed, int64(r.Lo)*BlockSize, t.part(r)
	whole := min(int64(len(content)), (f.size-off)&^(BlockSize-1))
	if _, err := f.backing.WriteCompact(content[:whole], off); err != nil || whole == int64(len(content)) {
		return err
	}
	// A write of part of the last block would wait for that block.
	return f.backing.do(Request{Op: OpWrite, Offset: off + whole, Length: BlockSize, pastEnd: true}, content[whole:])
}

// promise sets room aside for content, short of the reserve. A write over a marker
// counts as an overwrite, and would take that.
func (p *Pool) promise(content []byte) (done func(), err error) {
	var needed int64
	for block := range slices.Chunk(content, BlockSize) {
		if !core.IsZero(block) {
			needed++
		}
	}
	m := p.meta
	try := func() error {
		m.Mu.Lock()
		defer m.Mu.Unlock()
		if needed == 0 || p.quota.free()-p.promised >= needed {
			p.promised += needed
			return nil
		}
		if _, _, limited := p.quota.room(); limited {
			return p.quota.atLimit
		}
		return errHostFull
	}
	if err = try(); err != nil {
		_ = m.Host.Measure() // the last figure stands
		err = try()
	}
	return func() {
		m.Mu.Lock()
		defer m.Mu.Unlock()
		p.promised -= needed
	}, err
}

// endLocked tells the waiters, or has them wait for another attempt.
func (t *fetch) endLocked(err error) {
	f, r := t.feed, &t.feed.pool.fetcher
	defer t.releaseLocked()
	if t.unstored != nil || err != nil && !errors.Is(err, errRemoteDamage) {
		f.skipped = true
	}
	switch {
	case errors.Is(err, errOutage) && len(t.waiters) > 0:
		r.queued = append(r.queued, t)
		return
	case errors.Is(err, errOutage):
	case err != nil && r.alive.Err() != nil:
		err = ErrInterrupted
	case f.ctx.Err() != nil:
		err = nil // the volumes have other content by now, or are gone
	default:
		t.noteLocked(err)
		if len(t.lost) > 0 {
			t.failLocked(err, t.needsLost)
			err = nil
		} else if errors.Is(err, ErrDamaged) && t.narrowLocked(err) {
			r.queued = append(r.queued, t)
			return
		}
	}
	delete(f.fetches, t.first)
	for _, d := range t.waiters {
		if t.unstored != nil && t.want.Covers(d.blocks()) {
			d.unstored = t
			t.holders++
		}
		d.wake(err)
	}
	t.waiters = nil
}

// noteLocked tells the fill what has become of the piece.
func (t *fetch) noteLocked(err error) {
	f := t.feed
	if t.hasContent(err) {
		f.full = t.unstored != nil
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
	t.waiters = slices.DeleteFunc(t.waiters, func(d *detour) bool {
		failed := fails(d.blocks())
		if failed {
			d.wake(damage)
		}
		return failed
	})
}

// narrowLocked is for damage that the remote does not locate. It fails the waiters that
// are sure to need it, reports whether others are left, and then aims at the first of those alone.
func (t *fetch) narrowLocked(damage error) bool {
	t.failLocked(damage, func(blocks core.Span) bool { return blocks.Covers(t.want) })
	if len(t.waiters) > 0 {
		t.want = t.waiters[0].blocks()
	}
	return len(t.waiters) > 0
}
