package ownership

import (
	"context"
	"errors"
	"time"

	"vhost-dedup/internal/store"
)

// Tasks tell Reconcile what is worth doing. No choice of them is unsafe.
type Tasks struct {
	Push      bool // enough has changed
	Precopy   bool // push with no record, only to shorten the last push
	SkipDedup bool // a move is near
	Leaving   bool // the VM has just stopped, in a migration
	Lingering bool // it has been stopped for a while
	Awaiting  bool // a QEMU on this host waits to receive it
	Tidy      bool
}

// A finalPush was made while nobody wrote. It is exact until the copy is used again.
type finalPush struct {
	version store.Ref
	saved   time.Time
	uses    uint64
}

// Reconcile does what no writer waits for: it answers other hosts, pushes changes and
// finishes what a crash has cut short. After store.ErrTaken, repeat it at once.
func (v *Volume) Reconcile(ctx context.Context, c Tasks) error {
	p, err := v.Refresh(ctx)
	v.mu.Lock()
	holds, quiet, uses := v.holdsLocked(), v.writers == 0, v.uses
	v.mu.Unlock()
	switch {
	case err != nil, !p.Migratable():
		return err
	case !p.owns():
		if c.Awaiting {
			_, _ = v.lastOfEpoch(ctx, p) // only to keep that out of the VM's pause
		}
		return v.announce(ctx, c.Awaiting)
	case p.behind():
		return v.disown()
	case !p.Here():
		return v.arrive(ctx, p)
	case p.Ownership.Offered:
		return nil
	case !holds:
		return v.hold(ctx, p)
	}
	if quiet {
		stop := v.world.Stop()
		if wanted := isWanted(p.Ownership, stop, c.Lingering); wanted || c.Leaving {
			if err := v.pushFinal(ctx, uses); err != nil || !wanted {
				return err
			}
			return v.offer(ctx, p, stop)
		}
	}
	v.final = finalPush{} // an operator might forget it
	if c.Precopy {
		_, _, err := v.push(ctx, PushOptions{SkipDedup: true})
		return err
	}
	if c.Push {
		if err := v.checkpoint(ctx, PushOptions{SkipDedup: c.SkipDedup}); err != nil {
			return err
		}
	}
	if err := v.TellFilled(ctx); err != nil || !c.Tidy {
		return err
	}
	return v.tidy(ctx)
}

// TellFilled lets former owners know whether their copies are still needed.
func (v *Volume) TellFilled(ctx context.Context) error {
	return v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		if p.Migratable() && p.Here() && !d.Offered {
			d.Filled = v.world.Filled()
		}
		return nil
	})
}

// isWanted keeps a VM that merely pauses or reboots from giving up its volume, for
// it would need the store to go on.
func isWanted(d store.Ownership, stop store.Stop, lingering bool) bool {
	switch {
	case d.Ask.By != "" && d.Ask.Point == "" && stop.Unused:
		return true
	case stop.Point == "":
		return false
	}
	// A VM that moves while paused asks only when it is resumed, and this host may be gone by then.
	return d.Ask.Point == stop.Point || lingering && d.Awaited.ID != ""
}

func (v *Volume) announce(ctx context.Context, awaiting bool) error {
	return v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		switch {
		case p.owns() || !v.mayGet(*d):
		case awaiting && d.Awaited.ID == "":
			d.Awaited = p.Me
		case !awaiting && d.Awaited.ID == p.Me.ID:
			d.Awaited = store.Host{}
		}
		return nil
	})
}

func (v *Volume) push(ctx context.Context, o PushOptions) (store.Ref, time.Time, error) {
	return v.world.Push(ctx, VersionsOf(v.LocalRecord().Name), o)
}

// pushNoted is for a version that a record will name.
func (v *Volume) pushNoted(ctx context.Context, o PushOptions) (store.Ref, time.Time, error) {
	version, saved, err := v.push(ctx, o)
	if err == nil {
		_ = v.save(version.Number) // a full disk must not keep a volume from leaving
	}
	return version, saved, err
}

func (v *Volume) pushFinal(ctx context.Context, uses uint64) error {
	if v.final.version != (store.Ref{}) && v.final.uses == uses {
		return nil
	}
	version, saved, err := v.pushNoted(ctx, PushOptions{SkipDedup: true})
	if err == nil {
		v.final = finalPush{version, saved, uses}
	}
	return err
}

// offer gives up the right to write, and then says so.
func (v *Volume) offer(ctx context.Context, p LocalRecord, stop store.Stop) error {
	v.mu.Lock()
	if p.Noted = v.local.Noted; v.uses != v.final.uses || v.local != p {
		v.mu.Unlock()
		return store.ErrTaken
	}
	v.offered = p.Ownership.Number + 1
	v.mu.Unlock()
	d := p.Ownership
	d.Version, d.Saved, d.Noted = v.final.version, v.final.saved, p.Noted
	d.Offered, d.Stop, d.Ask = true, stop, store.Ask{}
	err := v.add(ctx, p, d)
	if errors.Is(err, store.ErrTaken) { // so it can never be made
		v.mu.Lock()
		defer v.mu.Unlock()
		v.offered = 0
	}
	return err
}

// checkpoint pushes, and names the version in a record. A host that was taken over
// can still push, so only a record says what a take-over gets.
func (v *Volume) checkpoint(ctx context.Context, o PushOptions) error {
	before := v.LocalRecord()
	if !before.Here() {
		return v.Away(before)
	}
	v.final = finalPush{} // it would be older than the record's version, and be tidied away
	version, saved, err := v.pushNoted(ctx, o)
	if err != nil {
		return err
	}
	return v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		if !p.Here() || p.Epoch != before.Epoch {
			return v.Away(p)
		}
		if !d.Offered {
			d.Version, d.Saved, d.Noted, d.Stop = version, saved, p.Noted, store.Stop{}
		}
		return nil
	})
}

// tidy forgets the versions before the record's. No later record can name one of them,
// and a host that still reads one has pinned it.
func (v *Volume) tidy(ctx context.Context) error {
	version := v.LocalRecord().Ownership.Version
	if version.Number <= v.tidied {
		return nil
	}
	err := v.world.ForgetBetween(ctx, version.Name, v.tidied, version.Number)
	if err == nil {
		v.tidied = version.Number
	}
	return err
}
