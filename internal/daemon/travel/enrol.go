package travel

import (
	"context"
	"fmt"
	"strings"

	"vhost-dedup/internal/store"
)

// MaxName is the longest name under which a volume can travel.
const MaxName = 64 - len(versionsPrefix)

// No volume's name begins like this, so no backup is taken for a move's version.
const versionsPrefix = "_moving."

// Reserves reports whether a name in a store is that of a volume's moves.
func Reserves(name string) bool { return strings.HasPrefix(name, versionsPrefix) }

func versionsOf(name string) string { return versionsPrefix + name }

// Send lets the volume travel under a name, unless it does already, and pushes it.
func (v *Volume) Send(ctx context.Context, name string, me store.Host, o PushOptions) error {
	if !v.Papers().Travels() {
		if err := v.found(ctx, name, me); err != nil {
			return err
		}
	}
	if err := v.Begin(ctx, Want{}); err != nil {
		return err
	}
	v.End()
	return v.checkpoint(ctx, o)
}

// found writes a first deed. That has no version, so no host can take the volume
// before this one durably knows that it travels.
func (v *Volume) found(ctx context.Context, name string, me store.Host) error {
	last, err := v.world.LatestDeed(ctx, name, 0)
	if err != nil {
		return err
	}
	cutShort := last.Serial == v.serial && last.Version == store.Ref{}
	if last.Number > 0 && !last.Ended && !cutShort && last.Owner.ID != v.Papers().Former {
		return fmt.Errorf("%w, and is on %s", ErrNameTaken, last.Owner.Name)
	}
	n := last.Number + 1
	p := Papers{Name: name, Me: me, Tenure: n, Deed: store.Deed{Number: n, Serial: v.serial, Owner: me, Since: n}}
	if err := v.world.AddDeed(ctx, name, p.Deed); err != nil {
		return err
	}
	return v.adopt(p)
}

func (v *Volume) adopt(p Papers) error {
	if err := v.world.Save(p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.papers, v.held, v.offered, v.final, v.newest, v.tidied = p, p.Deed.Number, 0, finalPush{}, 0, 0
	v.world.Bar(false)
	return nil
}

// Stay ends the travels of a volume that is here. Other hosts' copies stay stale.
// It is refused while another host waits for the VM. Unless the operator is sure, it also
// is if the VM may have gone ahead to a host that has not said so.
func (v *Volume) Stay(ctx context.Context, sure bool) error {
	if err := v.Begin(ctx, Want{ending: !sure}); err != nil {
		return err
	}
	defer v.End()
	if !sure && v.Papers().Travels() && v.world.Left() {
		return ErrLeft
	}
	stop := store.Stop{Point: v.world.Stop().Point}
	err := v.amend(ctx, func(p Papers, d *store.Deed) error {
		if !p.Here() || !d.Ended && isWanted(*d, stop, true) {
			return AwayError{p}
		}
		d.Ended = p.Name != ""
		return nil
	})
	if err != nil {
		return err
	}
	if version := v.Papers().Deed.Version; version.Number > 0 {
		if err := v.world.ForgetBetween(ctx, version.Name, 0, max(version.Number, v.newest)+1); err != nil {
			return err
		}
	}
	return v.Secede()
}

// Secede makes the copy a volume of its own, and tells nobody. The name stays taken,
// but Send gets it back unless another host has had the volume since.
func (v *Volume) Secede() error {
	if err := v.lockPapers(); err != nil {
		return err
	}
	defer v.unlockPapers()
	left := Papers{Former: v.Papers().Former}
	if p := v.Papers(); p.Travels() && p.Here() {
		left.Former = p.Me.ID
	}
	if v.adopt(left) == nil {
		return nil
	}
	return v.adopt(Papers{}) // which needs no space
}

// lockPapers keeps arrivals out, and does not wait for one.
func (v *Volume) lockPapers() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.saving {
		return ErrPending
	}
	v.saving = true
	return nil
}

func (v *Volume) unlockPapers() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.saving = false
}
