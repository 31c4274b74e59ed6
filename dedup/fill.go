package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// A backing goes through these stages. Each is durable before the next begins, and
// one that nothing refers to goes straight to the last.
//
//  1. It is filled.
//  2. The volumes that depend on it adopt its nodes in place of their markers.
//  3. Its pin is released.

// The rest after a stage has failed doubles, within these bounds.
const (
	firstStageRest = time.Second
	lastStageRest  = 5 * time.Minute
)

// start begins the goroutine that takes the backing through its stages. It ends
// with them, or when the pool is hurried.
func (f *feed) start(delay time.Duration) {
	p, r := f.pool, &f.pool.fetcher
	if p.limits.manual != nil || r.remotes == nil {
		return
	}
	r.jobs.Go(func() {
		ctx, cancel := r.untilHurried(f.ctx)
		defer cancel()
		filled := p.chargeFetches()
		p.rest(ctx, delay, nil)
		f.persist(ctx, "could not fill a lazy volume; trying again later", f.complete)
		filled()
		f.persist(r.unhurried, "could not release a version that is no longer needed; trying again later", f.unpin)
	})
}

// persist runs a stage until it succeeds or ctx ends.
func (f *feed) persist(ctx context.Context, complaint string, stage func(context.Context) error) {
	p := f.pool
	for rest := firstStageRest; ctx.Err() == nil && p.enter() == nil; rest = min(2*rest, lastStageRest) {
		err := stage(ctx)
		if p.users.Done(); err == nil || ctx.Err() != nil || p.hurried.Load() {
			return
		}
		if !errors.Is(err, ErrNotFound) { // else it is being removed, and ctx is about to end
			p.logError(complaint, err, zap.String("version", f.ref))
		}
		f.setTrouble(err)
		p.fetcher.tell(func() { f.failure = err })
		p.rest(ctx, rest, f.retry)
	}
}

// tryAgain forgets a failure, and ends the rest that followed it.
func (f *feed) tryAgain() {
	f.pool.fetcher.tell(f.forgetFailureLocked)
	f.retry.raise()
}

func (f *feed) forgetFailureLocked() { f.failure, f.damage, f.full = nil, nil, false }

// fillFailure returns why the fill will not succeed. With pastDamage, the remote's
// damage counts only once the fill has ended.
func (f *feed) fillFailure(pastDamage bool) error {
	f.pool.fetcher.mu.Lock()
	defer f.pool.fetcher.mu.Unlock()
	if f.failure != nil || pastDamage {
		return f.failure
	}
	return f.damage
}

// complete is the first two stages.
func (f *feed) complete(ctx context.Context) error {
	p, b := f.pool, f.backing
	if b.current().Backing != 0 {
		if err := f.fill(ctx); err != nil {
			return err
		}
		if err := b.amend(journal.Record{Kind: journal.Detach, Flags: journal.FromBacking}, always); err != nil {
			return err
		}
	}
	f.done.Store(f.size)
	f.trouble.Store(nil)
	for {
		p.meta.Mu.Lock()
		var v *Volume
		if state := p.meta.Catalog.Oldest(func(v *catalog.Volume) bool { return v.Backing == b.id }); state != nil {
			v = p.volumes[state.ID]
		}
		p.meta.Mu.Unlock()
		if v == nil {
			f.end()
			return p.collect()
		}
		if err := v.adopt(ctx, b.id); err != nil && !errors.Is(err, errOtherBacking) {
			return err
		}
		p.fetcher.tell(func() {})
	}
}

var errOnlyDamageLeft = errors.New("the rest of the version is sound")

// fill returns nil once the backing has no markers. It goes on past damage.
//
// Invariant: errOnlyDamageLeft follows a pass in which each marker that is left has
// met the remote's damage. Otherwise a salvage would give up what an outage withheld.
func (f *feed) fill(ctx context.Context) error {
	p, r, end := f.pool, &f.pool.fetcher, firstWhole(f.size)
	r.tell(f.forgetFailureLocked)
	for {
		first, err := f.backing.nextAbsent(ctx, 0)
		if err != nil {
			return err
		}
		if first.Lo >= end {
			return f.backing.unmapFrom(end, p.newPacer(), always)
		}
		r.tell(func() { f.lost, f.skipped = 0, false })
		err = f.pass(ctx, core.Span{Lo: first.Lo, Hi: end})
		var failure error
		errIdle := r.until(ctx, p.limits.manual, func() bool {
			if failure = f.failure; failure == nil && f.damage != nil && !f.skipped {
				failure = fmt.Errorf("%w; %w", f.damage, errOnlyDamageLeft)
			}
			return len(f.fetches) == 0 || f.failure != nil
		})
		if err = cmp.Or(err, errIdle, failure); err != nil {
			f.recount(ctx)
			return err
		}
	}
}

// recount replaces the estimate of how much is filled in, unless it fails.
func (f *feed) recount(ctx context.Context) {
	done := f.size
	if f.backing.absentRanges(ctx, func(r Range) { done -= r.Length }) == nil {
		f.done.Store(done)
	}
}

// noteDamageLocked has the fill go on, and fail in the end.
func (f *feed) noteDamageLocked(err error, lost core.Span) {
	f.damage = cmp.Or(f.damage, err)
	f.lost += int64(lost.Hi-lost.Lo) * BlockSize
}

// pass starts a fetch of each piece that lacks anything, as there is room. It passes
// over those that fail, so that a damaged one costs no more than itself.
func (f *feed) pass(ctx context.Context, rest core.Span) error {
	p, r := f.pool, &f.pool.fetcher
	var dataEnd core.LBN // of the remote's run that is being fetched
	for {
		absent, err := f.backing.nextAbsent(ctx, rest.Lo)
		if rest.Lo = absent.Lo; err != nil || rest.Empty() {
			return err
		}
		var full bool
		var started *fetch
		err = r.until(ctx, p.limits.manual, func() bool {
			// A later pass begins at the first damage, with most of the rest filled in.
			f.done.Store(max(f.done.Load(), int64(rest.Lo)*BlockSize-f.lost))
			if full = f.full; full || f.resting || !p.mayFillLocked() {
				f.skipped = f.skipped || full
				return full
			}
			if first := rest.Lo - rest.Lo%pieceBlocks; rest.Lo < dataEnd && f.fetches[first] == nil {
				started = f.addFetchLocked(first)
				started.beginLocked()
			}
			return true
		})
		if err != nil || full {
			return err
		}
		if started != nil {
			if p.spawn(&r.jobs, started.run); f.givesWay(time.Now()) {
				p.rest(ctx, minRest, nil)
			}
		}
		if rest.Lo < dataEnd {
			rest.Lo += pieceBlocks - rest.Lo%pieceBlocks
		} else if dataEnd, err = f.skipHole(ctx, &rest); err != nil && !errors.Is(err, errOutage) {
			return err
		}
	}
}

// skipHole makes holes of what the remote has none for at the start of rest, and
// returns the end of the data behind that. If the remote cannot tell for damage, it
// takes all that this costs off rest.
func (f *feed) skipHole(ctx context.Context, rest *core.Span) (dataEnd core.LBN, err error) {
	off := int64(rest.Lo) * BlockSize
	var start, end int64
	err = f.call(ctx, func(r Remote) (err error) {
		start, end, err = r.NextData(ctx, off)
		return err
	})
	if lost := lostWithin(err, *rest); len(lost) > 0 && lost[0].Lo == rest.Lo {
		f.pool.fetcher.tell(func() { f.noteDamageLocked(err, lost[0]) })
		rest.Lo = lost[0].Hi
		return 0, nil
	}
	if errors.Is(err, ErrDamaged) {
		return rest.Lo + 1, nil // the fetch of that piece tells
	}
	if err != nil {
		return 0, err
	}
	hole := *rest
	if start < f.size {
		hole.Hi = core.LBN(max(start, off) / BlockSize)
	}
	if !hole.Empty() {
		err = f.backing.unmap(hole, f.pool.newPacer(), func() error { return cmp.Or(ctx.Err(), f.backing.state.Permit(true, 0)) })
	}
	return max(firstWhole(min(max(end, 0), f.size)), hole.Hi+1), err
}

var errOtherBacking = errors.New("the volume was rolled back or deleted")

// adopt replaces the volume's markers by what its backing, which is filled, has there.
func (v *Volume) adopt(ctx context.Context, backing core.VolumeID) error {
	p, pace := v.pool, v.pool.newPacer()
	p.meta.Mu.Lock()
	rollbacks := v.rollbacks
	p.meta.Mu.Unlock()
	// A rollback can bring markers to where the walk has been.
	unchangedLocked := func() error {
		if v.state.Backing != backing || v.rollbacks != rollbacks {
			return errOtherBacking
		}
		return ctx.Err()
	}
	for at := core.LBN(0); at < maps.End; pace.step() {
		err := p.commit(func() error {
			next, found, err := p.meta.Maps.NextAbsent(v.state.Root, at)
			if err = cmp.Or(unchangedLocked(), err); err != nil {
				return err
			}
			if at = next; !found {
				return nil
			}
			return p.meta.CommitLocked(&journal.Record{Kind: journal.Adopt, Volume: v.id, LBN: at})
		})
		if err != nil {
			return err
		}
	}
	// The flush that comes first keeps a crash from undoing a write over a marker.
	return p.change(func() error {
		if err := unchangedLocked(); err != nil {
			return err
		}
		return p.meta.CommitLocked(&journal.Record{Kind: journal.Detach, Volume: v.id, Flags: journal.FromBacking})
	})
}

// unpin is the last stage. No volume may have the backing by then.
func (f *feed) unpin(ctx context.Context) error {
	p, b := f.pool, f.backing
	unlock, err := p.fetcher.lockRef(ctx, f.ref)
	if err != nil {
		return err
	}
	defer unlock()
	p.meta.Mu.Lock()
	needed := p.meta.Catalog.Oldest(func(v *catalog.Volume) bool { return v.Backing == b.id }) != nil
	last := p.meta.Catalog.Oldest(func(v *catalog.Volume) bool { return v.Pinned && v.Ref == f.ref && v != b.state }) == nil
	p.meta.Mu.Unlock()
	if needed { // the pool is closing
		return nil
	}
	if err := p.meta.Flush(); err != nil {
		return err
	}
	if last {
		if err := p.fetcher.remotes.Unpin(ctx, f.ref); err != nil {
			return err
		}
	}
	return p.change(func() error {
		if b.state.Pinned {
			if err := p.meta.CommitLocked(&journal.Record{Kind: journal.Detach, Volume: b.id, Flags: journal.FromPin}); err != nil {
				return err
			}
		}
		if b.state.Available() || b.state.Root.Node != 0 {
			return nil
		}
		return b.dropLocked()
	})
}
