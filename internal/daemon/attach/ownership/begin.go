package ownership

import (
	"context"
	"errors"
	"fmt"

	"vhost-dedup/internal/store"
)

// A WriteRequest says who would write. The zero value is a command, or a VM that boots:
// those never bring the volume here.
type WriteRequest struct {
	Point   string // at which a VM's rings start
	RanHere bool   // that VM has run on this host before, or the volume is to stay whoever waits

	Take  bool // an operator asks for a volume that no VM has
	Force bool // an operator vouches that the owner is dead
	// Seizing, if set, is told of the record that Force is about to supersede.
	Seizing func(store.Ownership)

	ending bool // migration is to end, so a VM that has its offer could not ask again
}

// Begin returns nil if the caller may write until it calls End. That needs no store
// if the volume is not migratable, or this run has confirmed it and offered nothing since.
func (v *Volume) Begin(ctx context.Context, w WriteRequest) error {
	for range maxRaces {
		if v.enter() {
			return nil
		}
		if err := v.advance(ctx, w); err != nil && !errors.Is(err, store.ErrTaken) {
			return err
		}
	}
	return ErrPending
}

// End follows a Begin that succeeded, once Environment.Stop knows how the copy was left.
func (v *Volume) End() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.writers--
}

func (v *Volume) enter() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.holdsLocked() {
		return false
	}
	v.writers++
	v.uses++
	return true
}

// advance takes one step towards holding the volume.
func (v *Volume) advance(ctx context.Context, w WriteRequest) error {
	known := v.LocalRecord()
	p, err := v.refresh(ctx, known.Ownership.Ask.By == known.Me.ID && !w.Force) // a VM may stand still for the answer
	d, away := p.Ownership, v.Away(p)
	continues := w.Point != "" && w.Point == d.Stop.Point
	switch {
	case err != nil && p.owns():
		return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	case err != nil:
		return fmt.Errorf("%w, as far as is known without the store: %w", away, err)
	case !p.Migratable():
		return nil
	case p.Here() && d.Offered && d.Awaited.ID != "" && !continues && !w.RanHere && !w.Force:
		return away // a paused VM has moved, and will start its disk when it is resumed
	case p.Here() && d.Offered && d.Stop.Point != "" && w.ending:
		return away
	case p.Here():
		if err := v.hold(ctx, p); err != nil {
			return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
		}
		return nil
	case p.behind():
		return v.disown()
	case p.owns():
		return v.arrive(ctx, p)
	case !v.mayGet(d):
		return away
	case (w.Take || w.Force) && !p.resumes(d) && !v.mayReplace(d, w):
		return ErrInUse
	case d.Offered && (continues || w.Take && d.Stop.Unused):
		return v.arrive(ctx, p)
	case w.Force:
		if w.Seizing != nil {
			w.Seizing(d)
		}
		return v.arrive(ctx, p)
	case d.Offered, w.Point == "" && !w.Take:
		return away
	}
	if d.Ask = (store.Ask{By: p.Me.ID, Point: w.Point}); d.Ask != p.Ownership.Ask {
		if err := v.add(ctx, p, d); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: %w", away, ErrPending)
}

// mayReplace reports whether no VM would be surprised by the record's version. The source
// of a move would not, if its target has failed after the claim.
func (v *Volume) mayReplace(d store.Ownership, w WriteRequest) bool {
	stop := v.world.Stop()
	return stop.Unused || w.Force && stop.Point != "" && stop.Point == d.Stop.Point
}

// mayGet reports whether a record is one of this volume that another host can follow.
func (v *Volume) mayGet(d store.Ownership) bool {
	return d.Serial == v.serial && !d.Ended && d.Version != store.Ref{}
}

// arrive makes this host the owner, unless it is already, and gives its copy the
// record's content, unless it is a pool that has moved.
func (v *Volume) arrive(ctx context.Context, p LocalRecord) error {
	if err := v.beginArrival(p); err != nil {
		return err
	}
	defer v.unlockRecord()
	d := p.Ownership
	soleCopy := !d.Offered || !d.Filled
	last, err := v.lastOfEpoch(ctx, p)
	if err != nil {
		return err
	}
	var staged Staged
	if !p.resumes(last) {
		if staged, err = v.stage(ctx, p, last); err != nil {
			return err
		}
		defer staged.Close()
	}
	if !p.owns() {
		d = store.Ownership{Serial: d.Serial, Owner: p.Me, Since: d.Number + 1, Version: d.Version, Saved: d.Saved, Stop: d.Stop, Seized: !d.Offered}
		if err := v.add(ctx, p, d); err != nil {
			return err
		}
	}
	if staged != nil {
		if err := staged.Install(d.Stop, soleCopy); err != nil {
			return err
		}
	}
	// Until this is durable, a crash has the version installed again. So nobody writes before.
	p = v.LocalRecord()
	p.Epoch, p.Noted, p.Original = d.Since, 0, ""
	if err := v.world.Save(p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.local.Epoch, v.local.Noted, v.local.Original = d.Since, 0, ""
	v.world.Fence(!v.local.Here())
	return nil
}

func (v *Volume) beginArrival(p LocalRecord) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.saving:
		return ErrPending
	case v.local != p: // it may have arrived meanwhile, and been written
		return store.ErrTaken
	case v.writers > 0:
		return ErrInUse
	}
	v.saving = true
	v.uses++
	return nil
}

// Withdraw takes back this host's request for the volume.
func (v *Volume) Withdraw(ctx context.Context) error {
	return v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		if d.Ask.By == p.Me.ID {
			d.Ask = store.Ask{}
		}
		return nil
	})
}

// Spare refuses a boot or a command that would strand a VM which another host is known
// to wait for. Begin refuses those only once the volume is on offer.
func (v *Volume) Spare() error {
	p := v.LocalRecord()
	if d := p.Ownership; p.Migratable() && p.Here() {
		if stop := (store.Stop{Point: v.world.Stop().Point}); isWanted(d, stop, true) || d.Offered && v.world.Left() {
			return v.Away(p)
		}
	}
	return nil
}

// ForgetWaiter forgets who waits for a volume that is here. One that still does will say so again.
func (v *Volume) ForgetWaiter(ctx context.Context) error {
	return v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		if p.Migratable() && p.Here() && !d.Offered {
			d.Awaited, d.Ask = store.Host{}, store.Ask{}
		}
		return nil
	})
}
