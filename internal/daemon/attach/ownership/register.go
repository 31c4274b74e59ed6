package ownership

import (
	"context"
	"fmt"
	"strings"

	"vhost-dedup/internal/store"
)

// MaxName is the longest name under which a volume can migrate.
const MaxName = 64 - len(versionsPrefix)

// No volume's name begins like this, so no backup is taken for a move's version.
const versionsPrefix = "_moving."

// Reserves reports whether a name in a store is that of a volume's moves.
func Reserves(name string) bool { return strings.HasPrefix(name, versionsPrefix) }

// VersionsOf returns the name of the versions of a volume that migrates under a name.
func VersionsOf(name string) string { return versionsPrefix + name }

// Send makes the volume migratable under a name, unless it is already, and pushes it.
func (v *Volume) Send(ctx context.Context, name string, me store.Host, o PushOptions) error {
	if !v.LocalRecord().Migratable() {
		if err := v.register(ctx, name, me); err != nil {
			return err
		}
	}
	if err := v.Begin(ctx, WriteRequest{}); err != nil {
		return err
	}
	v.End()
	if err := v.checkpoint(ctx, o); err != nil {
		return err
	}
	_ = v.save(0) // only for commands that do not ask the store
	return nil
}

// register writes a first record. That has no version, so no host can take the volume
// before this one durably knows that it is migratable.
func (v *Volume) register(ctx context.Context, name string, me store.Host) error {
	last, err := v.world.ScanOwnership(ctx, name, 0)
	if err != nil {
		return err
	}
	cutShort := last.Serial == v.serial && last.Version == store.Ref{}
	if last.Number > 0 && !last.Ended && !cutShort && last.Owner.ID != v.LocalRecord().Former {
		return fmt.Errorf("%w, and is on %s", ErrNameTaken, last.Owner.Name)
	}
	n := last.Number + 1
	p := LocalRecord{Name: name, Me: me, Epoch: n, Ownership: store.Ownership{Number: n, Serial: v.serial, Owner: me, Since: n}}
	if err := v.world.AddOwnership(ctx, name, p.Ownership); err != nil {
		return err
	}
	return v.adopt(p)
}

func (v *Volume) adopt(p LocalRecord) error {
	if err := v.world.Save(p); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.local, v.held, v.offered, v.final, v.tidied, v.epochEnd = p, p.Ownership.Number, 0, finalPush{}, 0, store.Ownership{}
	v.world.Fence(false)
	return nil
}

// EndMigration keeps a volume that is here for good. Other hosts' copies stay stale.
// Unless the operator is sure, it is refused if the VM may need the volume elsewhere.
func (v *Volume) EndMigration(ctx context.Context, sure bool) (err error) {
	if err := v.Begin(ctx, WriteRequest{RanHere: sure, ending: !sure}); err != nil {
		return err
	}
	defer v.End()
	p := v.LocalRecord()
	if p.Name == "" {
		return v.MakeIndependent()
	}
	if !sure && p.Migratable() && v.world.Left() {
		return fmt.Errorf("its VM has migrated, or been saved and may be restored on another host, and %w", ErrLeft)
	}
	// Once the name is free, later versions may be another volume's.
	last := p.Ownership.Version.Number
	if !p.Ownership.Ended {
		if last, err = v.world.LastNumber(ctx, VersionsOf(p.Name), last); err != nil {
			return err
		}
	}
	point := v.world.Stop().Point
	err = v.amend(ctx, func(p LocalRecord, d *store.Ownership) error {
		switch {
		case !p.Here():
			return v.Away(p)
		case !sure && !d.Ended && (d.Awaited.ID != "" || point != "" && d.Ask.Point == point):
			return fmt.Errorf("another host waits for its VM, and %w", ErrLeft)
		}
		d.Ended = true
		return nil
	})
	if err == nil {
		err = v.world.ForgetBetween(ctx, VersionsOf(p.Name), 0, last+1)
	}
	if err != nil {
		return err
	}
	return v.MakeIndependent()
}

// MakeIndependent makes the copy a volume of its own, and tells nobody. The name stays taken,
// but Send gets it back unless another host has had the volume since.
func (v *Volume) MakeIndependent() error {
	if err := v.lockRecord(); err != nil {
		return err
	}
	defer v.unlockRecord()
	left := LocalRecord{Former: v.LocalRecord().Former}
	if p := v.LocalRecord(); p.Migratable() && p.Here() {
		left.Former = p.Me.ID
	}
	if v.adopt(left) == nil {
		return nil
	}
	return v.adopt(LocalRecord{}) // which needs no space
}

// lockRecord keeps arrivals out, and does not wait for one.
func (v *Volume) lockRecord() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.saving {
		return ErrPending
	}
	v.saving = true
	return nil
}

func (v *Volume) unlockRecord() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.saving = false
}
