package ledger

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// applyLocked makes a record's change in memory, whole or not at all. Live
// changes and replay both come through here.
func (l *Ledger) applyLocked(r *journal.Record) error {
	defer l.Pager.Unhold()
	switch r.Kind {
	case journal.Open:
		return nil
	case journal.SetBlock:
		b := blockOf(r)
		err := l.Blocks.PrepareSet(b)
		if err == nil {
			l.Blocks.Set(b)
		}
		return err
	case journal.Create:
		return l.createLocked(*r)
	}
	v := l.Catalog.Get(r.Volume)
	if v == nil {
		return core.Damagef("the journal names volume %d, which is unknown", r.Volume)
	}
	switch r.Kind {
	case journal.Store:
		return l.storeLocked(v, r)
	case journal.Share:
		return l.pointLocked(v, r.LBN, maps.Entry(r.Block))
	case journal.Unmap:
		step := core.Span{Lo: r.LBN, Hi: r.LBN + r.Count}
		err := l.Maps.PrepareUnmap(v.Root, step)
		if err == nil {
			l.Maps.Unmap(&v.Root, step)
		}
		return err
	case journal.Update, journal.Rename, journal.Limit, journal.Import:
		return l.amendLocked(v, r)
	case journal.Rollback:
		return l.rollBackLocked(v, r)
	case journal.Keep:
		return l.keepLocked(v, r)
	case journal.Attach:
		return l.attachLocked(v, r)
	case journal.Adopt:
		return l.adoptLocked(v, r.LBN)
	case journal.Detach:
		l.Catalog.Change(v, func() { detach(v, r.Flags) })
	default:
		if v.Root.Node != 0 {
			return core.Damagef("the journal drops volume %d with blocks mapped", r.Volume)
		}
		l.Catalog.Remove(r.Volume)
	}
	return nil
}

func blockOf(r *journal.Record) blocks.Block {
	return blocks.Block{ID: r.Block, Location: r.Location, Fingerprint: r.Fingerprint, Flags: blocks.Flags(r.Flags)}
}

var errIDTaken = core.Damagef("new content is given the number of a block in use")

// storeLocked lets new content take the ID of the block that it frees.
func (l *Ledger) storeLocked(v *catalog.Volume, r *journal.Record) error {
	if target, _ := l.Maps.Probe(v.Root, r.LBN); target.Owned && target.Old.Block() == r.Block && r.Block != 0 {
		if done, err := l.Blocks.Overwrite(blockOf(r)); done || err != nil {
			return err
		}
	}
	target, err := l.prepareReplace(v, r.LBN)
	refs, errStore := l.Blocks.PrepareStore(r.Block, r.Location)
	if err = core.Worse(err, errStore); err != nil {
		return err
	}
	if refs > 1 || refs == 1 && (!target.Owned || target.Old.Block() != r.Block) {
		return errIDTaken
	}
	l.replace(v, r.LBN, maps.Entry(r.Block))
	l.Blocks.Store(blockOf(r))
	return nil
}

// pointLocked maps a block of a volume to a stored one, or marks it as lost.
func (l *Ledger) pointLocked(v *catalog.Volume, at core.LBN, e maps.Entry) error {
	_, err := l.prepareReplace(v, at)
	if e != maps.Lost {
		err = core.Worse(err, l.Blocks.PrepareRetain(e.Block()))
	}
	if err != nil {
		return err
	}
	if e != maps.Lost {
		l.Blocks.Retain(e.Block())
	}
	l.replace(v, at, e)
	return nil
}

func (l *Ledger) prepareReplace(v *catalog.Volume, at core.LBN) (maps.Target, error) {
	target, err := l.Maps.PrepareSet(v.Root, at)
	if old := target.Old.Block(); old != 0 {
		err = core.Worse(err, l.Blocks.PrepareRelease(old, 1))
	}
	return target, err
}

func (l *Ledger) replace(v *catalog.Volume, at core.LBN, e maps.Entry) {
	if old := l.Maps.Set(&v.Root, at, e).Block(); old != 0 {
		l.Blocks.Release(old, false)
	}
}
