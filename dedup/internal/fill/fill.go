package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

var errOnlyDamageLeft = errors.New("the rest of the version is sound")

// fill returns nil once the backing has no markers. It goes on past damage.
//
// Invariant: errOnlyDamageLeft follows a pass in which each marker that is left has
// met the remote's damage. Otherwise a salvage would give up what an outage withheld.
func (f *fetcher) fill(ctx context.Context) error {
	end := core.BlockAfter(f.size)
	f.tell(f.forgetFailureLocked)
	for {
		first, err := f.backing.NextAbsent(ctx, 0)
		if err != nil {
			return err
		}
		if first.Lo >= end {
			return f.backing.UnmapFrom(end, volume.Always)
		}
		f.tell(func() { f.lost, f.skipped = 0, false })
		err = f.pass(ctx, core.Span{Lo: first.Lo, Hi: end})
		var failure error
		errIdle := f.until(ctx, func() bool {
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
func (f *fetcher) recount(ctx context.Context) {
	done := f.size
	if f.backing.AbsentRanges(ctx, func(r core.Range) { done -= r.Length }) == nil {
		f.done.Store(done)
	}
}

// noteDamageLocked has the fill go on, and fail in the end.
func (f *fetcher) noteDamageLocked(err error, lost core.Span) {
	f.damage = cmp.Or(f.damage, err)
	f.lost += (lost.Hi - lost.Lo).Offset()
}

// awaitedNow reports whether a user is waiting for a fill, or guests lack what this one brings.
func (f *fetcher) awaitedNow() bool {
	const lately = time.Second
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.awaited.Load() > 0 || time.Since(f.missed) <= lately
}

// pass starts a fetch of each piece that lacks anything, as there is room. It passes
// over those that fail, so that a damaged one costs no more than itself.
func (f *fetcher) pass(ctx context.Context, rest core.Span) error {
	pace := f.Scheduler.NewPacer(background.Normal)
	pace.Urgent = f.awaitedNow
	var dataEnd core.LBN // of the remote's run that is being fetched
	for {
		absent, err := f.backing.NextAbsent(ctx, rest.Lo)
		if rest.Lo = absent.Lo; err != nil || rest.Empty() {
			return err
		}
		var full bool
		var started *fetch
		err = f.until(ctx, func() bool {
			// A later pass begins at the first damage, with most of the rest filled in.
			f.done.Store(max(f.done.Load(), rest.Lo.Offset()-f.lost))
			if full = f.full != nil; full || f.resting || !f.mayFillLocked() {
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
			f.Scheduler.Go(&f.jobs, started.run)
			pace.Yield(ctx)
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
func (f *fetcher) skipHole(ctx context.Context, rest *core.Span) (dataEnd core.LBN, err error) {
	off := rest.Lo.Offset()
	var start, end int64
	err = f.call(ctx, func(r Remote) (err error) {
		start, end, err = r.NextData(ctx, off)
		return err
	})
	if lost := lostWithin(err, *rest); len(lost) > 0 && lost[0].Lo == rest.Lo {
		f.tell(func() { f.noteDamageLocked(err, lost[0]) })
		rest.Lo = lost[0].Hi
		return 0, nil
	}
	if errors.Is(err, core.ErrDamaged) {
		return rest.Lo + 1, nil // the fetch of that piece tells
	}
	if err != nil {
		return 0, err
	}
	hole := *rest
	if start < f.size {
		hole.Hi = core.BlockOf(max(start, off))
	}
	if !hole.Empty() {
		err = f.backing.Unmap(hole, f.Scheduler.NewPacer(background.Normal), func(tx *ledger.Tx) error { return cmp.Or(ctx.Err(), f.backing.Writable(tx)) })
	}
	return max(core.BlockAfter(min(max(end, 0), f.size)), hole.Hi+1), err
}

// Fill is dedup.Volume.Fill.
func (l *Filler) Fill(ctx context.Context, v *volume.Volume, progress background.Progress) error {
	return l.await(ctx, v, progress, false)
}

// await is Fill. With pastDamage it lets the fill reach its end, and returns
// an error that matches errOnlyDamageLeft if damage is all that it lacks.
func (l *Filler) await(ctx context.Context, v *volume.Volume, progress background.Progress, pastDamage bool) error {
	l.awaited.Add(1)
	defer l.awaited.Add(-1)
	job := l.Scheduler.NewJob(ctx, background.Foreground, progress)
	var f, last *fetcher
	for {
		changed := l.watch()
		err := ledger.Get(l.Ledger, func(tx *ledger.Tx) error { f = l.fetchers[v.State(tx).Backing]; return v.Exists(tx) })
		switch {
		case err != nil:
			return err
		case f == nil:
			job.Finish()
			return l.Ledger.Flush()
		case l.remotes == nil:
			return errNoRemotes
		case f != last:
			last, job.Total = f, f.size
			f.tryAgain()
		}
		if err := cmp.Or(f.whyFailed(pastDamage), job.AdvanceAtOnce(f.done.Load()-job.Done)); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-l.Scheduler.Serving().Done():
		}
	}
}

// whyFailed returns why the fill will not succeed. With pastDamage, the remote's
// damage counts only once the fill has ended.
func (f *fetcher) whyFailed(pastDamage bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failure != nil || pastDamage {
		return f.failure
	}
	return f.damage
}

// Unfetched is dedup.Volume.Unfetched.
func (l *Filler) Unfetched(ctx context.Context, v *volume.Volume) (bytes int64, err error) {
	f := l.fetcherOf(v.Current().Backing)
	if f == nil {
		return 0, nil
	}
	err = f.backing.AbsentRanges(ctx, func(r core.Range) { bytes += r.Length })
	if errors.Is(err, core.ErrNotFound) { // the volume has ceased to need it
		return 0, nil
	}
	return bytes, err
}
