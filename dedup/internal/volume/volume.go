package volume

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"sync"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// Volume is one entry of the catalog, for as long as the pool is open. It is safe for concurrent use.
type Volume struct {
	ID core.VolumeID
	// IsBacking says that it was made to be filled from a remote. No user writes to it.
	IsBacking bool
	Meter     core.Meter
	// Resizing is held by whatever changes the size, or clears what lies beyond it.
	Resizing sync.Mutex

	set *Set
	// These require the ledger's lock.
	state     *catalog.Volume
	rollbacks uint64
}

// State is valid within the transaction, and is changed only through records.
func (v *Volume) State(*ledger.Tx) *catalog.Volume { return v.state }

// Current returns a copy of the state.
func (v *Volume) Current() (state catalog.Volume) {
	v.set.ledger.Shared(func(*ledger.Tx) { state = *v.state })
	return state
}

// Rollbacks counts how often the volume's whole map has been replaced.
func (v *Volume) Rollbacks(*ledger.Tx) uint64 { return v.rollbacks }

// activity is what the volume adds to the pool's counters.
func (v *Volume) activity() core.Counters {
	c := v.Meter.Total()
	if v.IsBacking {
		return core.Counters{DiskReads: c.DiskReads, DiskWrites: c.DiskWrites}
	}
	return c
}

// A Permit reports why a change may not go on, or nil.
type Permit = func(*ledger.Tx) error

// Always is the Permit that never objects.
func Always(*ledger.Tx) error { return nil }

// Exists is the Permit of a volume that has not been deleted.
func (v *Volume) Exists(*ledger.Tx) error { return v.state.Permit(false, 0) }

// Writable is that of one which is no snapshot either.
func (v *Volume) Writable(*ledger.Tx) error { return v.state.Permit(true, 0) }

// Update durably sets the size and flags that edit leaves.
func (v *Volume) Update(edit func(*catalog.Volume) error) error {
	return v.set.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		s := *v.state
		if err := cmp.Or(s.Permit(false, 0), edit(&s), s.CheckWholeSectors()); err != nil {
			return err
		}
		return tx.Commit(&journal.Record{Kind: journal.Update, Volume: s.ID, Size: s.Size, Flags: uint16(s.Flags)})
	})
}

// SetFlag is Update for one flag.
func (v *Volume) SetFlag(flag catalog.Flags, on bool) error {
	return v.Update(func(s *catalog.Volume) error {
		if s.Flags &^= flag; on {
			s.Flags |= flag
		}
		return nil
	})
}

// Amend durably commits a record about the volume.
func (v *Volume) Amend(r journal.Record, permit Permit) error {
	r.Volume = v.ID
	return v.set.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		if err := cmp.Or(v.Exists(tx), permit(tx)); err != nil {
			return err
		}
		return tx.Commit(&r)
	})
}

// Rename is durable.
func (v *Volume) Rename(name string) error {
	return v.Amend(journal.Record{Kind: journal.Rename, Name: name}, func(tx *ledger.Tx) error { return checkFree(tx, name) })
}

// Detach durably cuts the ties that journal.FromBase and its like name.
func (v *Volume) Detach(from uint16, permit Permit) error {
	return v.Amend(journal.Record{Kind: journal.Detach, Flags: from}, permit)
}

// Rollback is dedup.Volume.Rollback.
func (v *Volume) Rollback(to *Volume) (replaced *Volume, err error) {
	v.Resizing.Lock()
	defer v.Resizing.Unlock()
	r := journal.Record{Kind: journal.Rollback, Volume: v.ID, Source: to.ID, Name: "replaced-" + rand.Text()}
	err = v.set.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		id, err := tx.Catalog.NextID(1)
		if err = cmp.Or(v.Writable(tx), to.Exists(tx), err); err != nil {
			return err
		}
		if ours, theirs := v.state.SectorSize(), to.state.SectorSize(); ours != theirs {
			return fmt.Errorf("%w rollback: volume %q has sectors of %d bytes, and %q of %d", core.ErrInvalid, v.state.Name, ours, to.state.Name, theirs)
		}
		if err = tx.Commit(&r); err == nil {
			replaced = v.set.add(tx, id)
			v.rollbacks++
		}
		return err
	})
	return replaced, err
}

// SwapBase makes a staged snapshot the volume's base. The former one stays until Set.Collect.
func (v *Volume) SwapBase(snapshot *Volume, ref string) error {
	const frozen = catalog.Staged | catalog.ReadOnly
	if err := catalog.CheckRef(ref); err != nil {
		return err
	}
	return snapshot.Amend(journal.Record{Kind: journal.Keep, Source: v.ID, Ref: ref}, func(tx *ledger.Tx) error {
		if snapshot.set != v.set || snapshot == v || snapshot.state.Flags&frozen != frozen || v.state.Flags&catalog.Kept != 0 {
			return fmt.Errorf("%w base: it must be a staged snapshot in the same pool", core.ErrInvalid)
		}
		return v.Exists(tx)
	})
}

// AttachBacking durably gives an empty volume a new backing, which made gets within the transaction.
func (v *Volume) AttachBacking(ref string, made func(*ledger.Tx, *Volume)) error {
	return v.set.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		id, err := tx.Catalog.NextKeptID()
		if err == nil {
			err = tx.Commit(&journal.Record{Kind: journal.Attach, Volume: v.ID, Name: "backing-" + rand.Text(), Ref: ref})
		}
		if err == nil {
			made(tx, v.set.add(tx, id))
		}
		return err
	})
}
