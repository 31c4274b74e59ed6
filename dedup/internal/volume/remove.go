package volume

import (
	"cmp"
	"errors"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
)

// Remove hides the volume for good in one record, then empties its map in
// steps. If that is cut short, the next start finishes it.
func (v *Volume) Remove() error {
	if err := v.SetFlag(catalog.Dying, true); err != nil {
		return err
	}
	v.set.Removed(v)
	return cmp.Or(v.reclaim(background.Normal), v.set.Collect(background.Normal))
}

// Abandon is Remove for a volume that is staged, and does nothing to any other.
func (v *Volume) Abandon() error {
	if v.Current().Flags&(catalog.Staged|catalog.Dying) != catalog.Staged {
		return nil
	}
	return v.Remove()
}

func (v *Volume) reclaim(priority background.Priority) error {
	err := v.unmapFrom(0, priority, Always)
	if err == nil {
		err = v.set.ledger.UpdateDurably(v.Drop)
	}
	if errors.Is(err, core.ErrClosed) {
		return nil
	}
	return err
}

// Drop forgets a dying volume whose map is empty. One with a pin stays until
// that is released, since nothing else remembers it.
func (v *Volume) Drop(tx *ledger.Tx) error {
	s := v.set
	if v.state.Pinned || s.byID[v.ID] == nil {
		return nil
	}
	err := tx.Commit(&journal.Record{Kind: journal.Drop, Volume: v.ID})
	if err == nil {
		s.forget(v)
	}
	return err
}

// Collect removes the kept volumes that nothing refers to. If that is cut short,
// the next start finishes it.
func (s *Set) Collect(priority background.Priority) error {
	for ledger.Get(s.ledger, func(tx *ledger.Tx) bool { return tx.Catalog.Orphan() != nil }) {
		orphan, err := s.hideOrphan()
		if orphan != nil {
			s.Removed(orphan)
			err = cmp.Or(err, orphan.reclaim(priority))
		}
		if errors.Is(err, core.ErrClosed) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hideOrphan chooses one in the same transaction, since a pull may take it up at any time before.
func (s *Set) hideOrphan() (orphan *Volume, err error) {
	err = s.ledger.UpdateDurably(func(tx *ledger.Tx) error {
		state := tx.Catalog.Orphan()
		if state == nil {
			return nil
		}
		err := tx.Commit(&journal.Record{Kind: journal.Update, Volume: state.ID, Size: state.Size, Flags: uint16(state.Flags | catalog.Dying)})
		if err == nil {
			orphan = s.byID[state.ID]
		}
		return err
	})
	return orphan, err
}

// FreeLeftovers has the background free what an earlier run left: volumes that were
// staged or half deleted, blocks beyond the end of one that was shrunk, kept volumes
// that nothing refers to, and pages of free map nodes. The names of those volumes are
// free at once.
func (s *Set) FreeLeftovers() {
	var jobs []func() error
	var hidden []*Volume
	s.Each(func(_ *ledger.Tx, v *Volume) bool {
		switch {
		case v.state.Available():
		case v.state.Hidden():
			hidden, jobs = append(hidden, v), append(jobs, func() error { return v.reclaim(background.Normal) })
		case v.state.Shrunk || v.state.Backing != 0:
			jobs = append(jobs, v.freeBeyondEnd)
		}
		return true
	})
	for _, v := range hidden {
		// A dying volume refuses the update, and any other failure recurs below.
		_ = v.SetFlag(catalog.Dying, true)
	}
	s.scheduler.Once(func() {
		for _, job := range append(jobs, func() error { return s.Collect(background.Normal) }, s.ledger.SweepNodes) {
			if err := job(); err != nil && !errors.Is(err, core.ErrClosed) && !errors.Is(err, core.ErrNotFound) {
				s.log.Failure("could not free the blocks that a deletion or a shrink left", err)
			}
		}
		if err := s.ledger.TidyCatalog(); err != nil && !errors.Is(err, core.ErrClosed) {
			s.log.Failure("could not store the list of volumes", err)
		}
	})
}

func (v *Volume) freeBeyondEnd() error {
	v.Resizing.Lock()
	defer v.Resizing.Unlock()
	if err := v.UnmapFrom(core.BlockAfter(v.Current().Size), v.Exists); err != nil {
		return err
	}
	// This needs no record: a crash before the next checkpoint only has it done again.
	return v.set.ledger.Update(func(tx *ledger.Tx) error {
		err := cmp.Or(tx.Admit(), v.Exists(tx))
		if err == nil && v.state.Shrunk {
			tx.Catalog.Change(v.state, func() { v.state.Shrunk = false })
		}
		return err
	})
}

// UnmapFrom makes holes of everything from a block on. It gives up, with
// core.ErrClosed, once the pool is shutting down.
func (v *Volume) UnmapFrom(first core.LBN, permit Permit) error {
	return v.unmapFrom(first, background.Normal, permit)
}

func (v *Volume) unmapFrom(first core.LBN, priority background.Priority, permit Permit) error {
	s := v.set.scheduler
	if err := s.Enter(); err != nil {
		return err
	}
	defer s.Leave()
	return v.Unmap(core.Span{Lo: first, Hi: maps.End}, s.NewPacer(priority), func(tx *ledger.Tx) error { return cmp.Or(s.Err(), permit(tx)) })
}

// Unmap makes holes of r in short steps, for as long as it is permitted.
func (v *Volume) Unmap(r core.Span, pace *background.Pacer, permit Permit) error {
	step := func(tx *ledger.Tx) error {
		if err := permit(tx); err != nil {
			return err
		}
		step, err := tx.Maps.NextStep(v.state.Root, r)
		if err == nil && step.Empty() {
			r.Lo = r.Hi
		} else if err == nil {
			if err = tx.Unmap(v.state, step); err == nil {
				r.Lo = step.Hi
			}
		}
		return err
	}
	for pace.Resume(); ; {
		err := v.set.ledger.Update(step)
		if pace.Step(); err != nil || r.Empty() {
			return err
		}
	}
}
