package fill

import (
	"cmp"
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/volume"
	"vhost-dedup/internal/base/backoff"
)

// stages take a backing through these. Each is durable before the next begins, and
// one that nothing refers to goes straight to the last.
//
//  1. It is filled.
//  2. The volumes that depend on it adopt its nodes in place of their markers.
//  3. Its pin is released.
type stages struct {
	*fetcher
	delay    time.Duration // before the first
	retries  backoff.Backoff
	uncharge func() // nil until the first has begun
	adopted  bool   // the second has ended
}

func (f *fetcher) newStages(delay time.Duration) *stages {
	return &stages{fetcher: f, delay: delay, retries: backoff.Backoff{First: time.Second, Last: 5 * time.Minute}}
}

// run is the backing's task. It ends with the stages, or when the pool shuts down.
func (s *stages) run() background.Next {
	if s.Scheduler.Enter() != nil {
		return background.Never
	}
	defer s.Scheduler.Leave()
	if !s.adopted {
		ctx, cancel := s.Scheduler.WhileServing(s.ctx)
		defer cancel()
		if s.uncharge == nil {
			s.uncharge = s.chargeFetches()
			s.Scheduler.Sleep(ctx, s.delay)
		}
		if s.onDemand.Load() && ctx.Err() == nil {
			return background.WhenWoken // by tryAgain or end
		}
		if err := s.complete(ctx); err != nil && ctx.Err() == nil && s.Scheduler.Err() == nil {
			return s.retry("could not fill a lazy volume; trying again later", err)
		}
		s.uncharge()
		s.adopted = true
		s.retries.Reset()
		s.task.ForgetWake()
	}
	if err := s.unpin(s.Scheduler.Serving()); err != nil && s.Scheduler.Err() == nil {
		return s.retry("could not release a version that is no longer needed; trying again later", err)
	}
	return background.Never
}

func (s *stages) retry(complaint string, err error) background.Next {
	if !errors.Is(err, core.ErrNotFound) { // else it is being removed, and is about to be woken
		s.Log.Failure(complaint, err, zap.String("version", s.ref))
	}
	s.trouble.Store(new(err.Error()))
	s.tell(func() { s.failure = err })
	return background.Next(s.retries.Next())
}

// tryAgain forgets a failure, and ends the rest that followed it, or any wait for a demand.
func (f *fetcher) tryAgain() {
	f.onDemand.Store(false)
	f.tell(f.forgetFailureLocked)
	f.task.Wake()
}

func (f *fetcher) forgetFailureLocked() { f.failure, f.damage, f.full = nil, nil, nil }

// dependent returns the oldest volume that has the backing, or nil.
func (f *fetcher) dependent(tx *ledger.Tx) *volume.Volume {
	if state := tx.Catalog.Dependent(f.backing.ID); state != nil {
		return f.volumes.Get(tx, state.ID)
	}
	return nil
}

// complete is the first two stages.
func (f *fetcher) complete(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.backing.Current().Backing != 0 {
		if err := f.fill(ctx); err != nil {
			return err
		}
		if err := f.backing.Detach(journal.FromBacking, volume.Always); err != nil {
			return err
		}
	}
	f.done.Store(f.size)
	f.trouble.Store(nil)
	for {
		v := ledger.Get(f.Ledger, f.dependent)
		if v == nil {
			f.end()
			return f.volumes.Collect(background.Normal)
		}
		if err := f.adopt(ctx, v); err != nil && !errors.Is(err, errOtherBacking) {
			return err
		}
		f.tell(func() {})
	}
}

var errOtherBacking = errors.New("the volume was rolled back or deleted")

// adopt replaces a volume's markers by what the backing, which is filled, has there.
func (f *fetcher) adopt(ctx context.Context, v *volume.Volume) error {
	rollbacks, pace := ledger.Get(f.Ledger, v.Rollbacks), f.Scheduler.NewPacer(background.Normal)
	// A rollback can bring markers to where the walk has been.
	unchanged := func(tx *ledger.Tx) error {
		if v.State(tx).Backing != f.backing.ID || v.Rollbacks(tx) != rollbacks {
			return errOtherBacking
		}
		return ctx.Err()
	}
	for at := core.LBN(0); at < maps.End; pace.Step() {
		err := f.Ledger.Update(func(tx *ledger.Tx) error {
			next, found, err := tx.Maps.NextAbsent(v.State(tx).Root, at)
			if err = cmp.Or(unchanged(tx), err); err != nil {
				return err
			}
			if at = next; !found {
				return nil
			}
			return tx.Commit(&journal.Record{Kind: journal.Adopt, Volume: v.ID, LBN: at})
		})
		if err != nil {
			return err
		}
	}
	// The flush that comes first keeps a crash from undoing a write over a marker.
	return f.Ledger.UpdateDurably(func(tx *ledger.Tx) error {
		if err := unchanged(tx); err != nil {
			return err
		}
		return tx.Commit(&journal.Record{Kind: journal.Detach, Volume: v.ID, Flags: journal.FromBacking})
	})
}

// unpin is the last stage. No volume may have the backing by then.
func (f *fetcher) unpin(ctx context.Context) error {
	b := f.backing
	unlock, err := f.lockRef(ctx, f.ref)
	if err != nil {
		return err
	}
	defer unlock()
	var needed, last bool
	f.Ledger.Exclusive(func(tx *ledger.Tx) {
		needed = f.dependent(tx) != nil
		last = tx.Catalog.WithRef(f.ref, func(v *catalog.Volume) bool { return v.Pinned && v.ID != b.ID }) == nil
	})
	if needed { // the pool is closing
		return nil
	}
	if err := f.Ledger.Flush(); err != nil {
		return err
	}
	if last {
		if err := f.remotes.Unpin(ctx, f.ref); err != nil {
			return err
		}
	}
	return f.Ledger.UpdateDurably(func(tx *ledger.Tx) error {
		state := b.State(tx)
		if state.Pinned {
			if err := tx.Commit(&journal.Record{Kind: journal.Detach, Volume: b.ID, Flags: journal.FromPin}); err != nil {
				return err
			}
		}
		if delete(f.fetchers, b.ID); state.Available() || state.Root.Node != 0 {
			return nil
		}
		return b.Drop(tx)
	})
}
