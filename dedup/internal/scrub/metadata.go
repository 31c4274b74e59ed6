package scrub

import (
	"cmp"
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

func (r *run) metadata() error {
	faults, err := r.Ledger.RepairSuperblocks()
	if err != nil {
		return err
	}
	for _, fault := range faults {
		r.Ledger.NoteMended(fault)
		r.repaired(fault)
	}
	for _, t := range pager.VerifyOrder {
		if err := r.table(t); err != nil {
			return err
		}
	}
	// Until then, a repaired page has its only sound copy in memory.
	return r.Ledger.CheckpointIf(func(*ledger.Tx) bool { return r.outcome.Repaired > 0 })
}

func (r *run) repaired(fault error) {
	r.outcome.Repaired++
	check.Note(&r.report.Repaired, "%v; written again", fault)
}

func (r *run) table(t pager.Table) error {
	end := ledger.Get(r.Ledger, func(tx *ledger.Tx) uint64 { return tx.Pager.End(t) })
	for first := uint64(0); first < end; first += pager.VerifyPages {
		badPages, err := r.Ledger.VerifyPages(t, first)
		for _, bad := range badPages {
			err = cmp.Or(err, r.repairPage(bad))
		}
		if err = cmp.Or(err, r.job.Advance(int64(min(end-first, pager.VerifyPages)))); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) repairPage(bad pager.BadPage) error {
	repaired := false
	err := r.Ledger.Do(func(tx *ledger.Tx) (err error) {
		if err = tx.Admit(); err == nil && bad.Table == pager.Maps {
			// A node that is free needs no content.
			if err = tx.Maps.Sweep(maps.NodeID(bad.Number)); !core.IsObstacle(err) {
				err = nil
			}
		}
		if err == nil {
			repaired, err = tx.RepairPage(bad)
		}
		return err
	})
	switch {
	case errors.Is(err, pager.ErrOutdated):
	case err != nil && !errors.Is(err, core.ErrDamaged):
		return err
	case err == nil && repaired:
		r.Ledger.NoteRepaired(bad)
		r.repaired(bad.Cause)
	default:
		r.outcome.Damaged++
		check.Note(&r.report.Problems, "%v", bad.Cause)
	}
	return nil
}

// nameDamage lists the ranges of every volume that cannot be read. What volumes share
// is walked once, unless it has damage.
func (r *run) nameDamage() (err error) {
	defer r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Maps.Sound = nil })
	for _, v := range r.Volumes.Visible() {
		r.soundFrom = 0
		for at := core.LBN(0); at < maps.End && err == nil; {
			err = r.Ledger.Do(func(tx *ledger.Tx) (err error) {
				at, err = r.nameInLeaf(tx, v.State(tx), at)
				return err
			})
			err = cmp.Or(err, r.job.Advance(1))
		}
	}
	return err
}

// nameInLeaf returns where to go on. Its only errors are obstacles.
func (r *run) nameInLeaf(tx *ledger.Tx, v *catalog.Volume, at core.LBN) (core.LBN, error) {
	if v.Hidden() {
		return maps.End, nil
	}
	next, leaf, err := tx.Maps.SkipSound(v.Root.Node, at)
	if next > at {
		return next, nil
	}
	if core.IsObstacle(err) { // Compare says what any other error affects
		return at, err
	}
	d, err := tx.Maps.Compare(maps.View{}, tx.View(v), false, at, &r.leaves)
	part := d.Part
	switch {
	case core.IsObstacle(err):
		return at, err
	case err != nil, len(d.To) == 1 && d.To[0] == maps.Lost:
		r.name(v, part)
		return part.Hi, nil //nolint:nilerr // it is what is being listed
	case len(d.To) < maps.Ways:
		return part.Hi, nil
	}
	suspect := tx.Blocks.Damaged() > 0 || len(r.report.Problems) > 0
	for l := max(at, part.Lo); l < part.Hi; l++ {
		e := d.To[l-part.Lo]
		lost := e == maps.Lost
		if suspect && e.Block() != 0 {
			b, err := tx.Blocks.Get(e.Block())
			if core.IsObstacle(err) {
				return l, err
			}
			lost = b.ID == 0 || b.Flags&blocks.Damaged != 0
		}
		if lost {
			r.name(v, core.Span{Lo: l, Hi: l + 1})
		}
	}
	// A marker means something else in a volume that has another backing, or none.
	if leaf != 0 && r.soundFrom <= part.Lo && v.Backing == 0 {
		tx.Maps.Sound.Set(uint64(leaf), true)
	}
	return part.Hi, nil
}

func (r *run) name(v *catalog.Volume, damaged core.Span) {
	r.report.Damaged, r.soundFrom = check.AddRange(r.report.Damaged, v, damaged), damaged.Hi
}
