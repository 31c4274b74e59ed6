package ledger

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// apply makes a record's change in memory, whole or not at all. Live
// changes and replay both come through here.
func (tx *Tx) apply(r *journal.Record) error {
	defer tx.Pager.Unhold()
	switch r.Kind {
	case journal.Open:
		return nil
	case journal.SetBlock:
		b := blockOf(r)
		err := tx.Blocks.PrepareSet(b)
		if err == nil {
			tx.Blocks.Set(b)
		}
		return err
	case journal.Create:
		return tx.create(*r)
	}
	v := tx.Catalog.Get(r.Volume)
	if v == nil {
		return core.Damagef("the journal names volume %d, which is unknown", r.Volume)
	}
	switch r.Kind {
	case journal.Store:
		return tx.applyStore(v, r)
	case journal.Share:
		return tx.point(v, r.LBN, maps.Entry(r.Block))
	case journal.Unmap:
		step := core.Span{Lo: r.LBN, Hi: r.LBN + r.Count}
		err := tx.Maps.PrepareUnmap(v.Root, step)
		if err == nil {
			root := v.Root
			tx.Maps.Unmap(&root, step)
			tx.Catalog.SetRoot(v, root)
		}
		return err
	case journal.Update, journal.Rename, journal.Limit, journal.Import:
		return tx.amend(v, r)
	case journal.Rollback:
		return tx.rollBack(v, tx.Catalog.Get(r.Source), r)
	case journal.Keep:
		return tx.keep(v, r)
	case journal.Attach:
		return tx.attach(v, r)
	case journal.Adopt:
		return tx.adopt(v, r.LBN)
	case journal.Detach:
		tx.Catalog.Change(v, func() { detach(v, r.Flags) })
	default:
		if v.Root.Node != 0 {
			return core.Damagef("the journal drops volume %d with blocks mapped", r.Volume)
		}
		tx.Catalog.Remove(r.Volume)
	}
	return nil
}

func blockOf(r *journal.Record) blocks.Block {
	return blocks.Block{ID: r.Block, Location: r.Location, Fingerprint: r.Fingerprint, Flags: blocks.Flags(r.Flags)}
}

var errIDTaken = core.Damagef("new content is given the number of a block in use")

// applyStore lets new content take the ID of the block that it frees.
func (tx *Tx) applyStore(v *catalog.Volume, r *journal.Record) error {
	if target, _ := tx.Maps.Probe(v.Root, r.LBN); target.Owned && target.Old.Block() == r.Block && r.Block != 0 {
		if done, err := tx.Blocks.Overwrite(blockOf(r)); done || err != nil {
			return err
		}
	}
	target, err := tx.prepareReplace(v, r.LBN)
	refs, errStore := tx.Blocks.PrepareStore(r.Block, r.Location)
	if err = core.Worse(err, errStore); err != nil {
		return err
	}
	if refs > 1 || refs == 1 && (!target.Owned || target.Old.Block() != r.Block) {
		return errIDTaken
	}
	tx.replace(v, r.LBN, maps.Entry(r.Block))
	tx.Blocks.Store(blockOf(r))
	return nil
}

// point maps a block of a volume to a stored one, or marks it as lost.
func (tx *Tx) point(v *catalog.Volume, at core.LBN, e maps.Entry) error {
	_, err := tx.prepareReplace(v, at)
	if e != maps.Lost {
		err = core.Worse(err, tx.Blocks.PrepareRetain(e.Block()))
	}
	if err != nil {
		return err
	}
	if e != maps.Lost {
		tx.Blocks.Retain(e.Block())
	}
	tx.replace(v, at, e)
	return nil
}

func (tx *Tx) prepareReplace(v *catalog.Volume, at core.LBN) (maps.Target, error) {
	target, err := tx.Maps.PrepareSet(v.Root, at)
	if old := target.Old.Block(); old != 0 {
		err = core.Worse(err, tx.Blocks.PrepareRelease(old, 1))
	}
	return target, err
}

func (tx *Tx) replace(v *catalog.Volume, at core.LBN, e maps.Entry) {
	root := v.Root
	if old := tx.Maps.Set(&root, at, e).Block(); old != 0 {
		tx.Blocks.Release(old, false)
	}
	tx.Catalog.SetRoot(v, root)
}
