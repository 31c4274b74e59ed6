package ledger

import (
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

var (
	lostMap  = maps.Subtree{Node: maps.LostNode}
	wholeMap = core.Span{Hi: maps.End}
)

// loseMap makes all of a volume fail to read. The reference to its map is the caller's to pass on.
func (r *replay) loseMap(v *catalog.Volume) {
	r.Catalog.SetRoot(v, lostMap)
	r.Catalog.SoleLosses = nil
}

// loseBlock is for a write that stands, and whose content is gone. The content before it would be a wrong answer.
func (r *replay) loseBlock(record *journal.Record) error {
	v := r.Catalog.Get(record.Volume)
	if v == nil {
		return nil
	}
	r.Catalog.SoleLosses, r.diverged = r.Catalog.SoleLosses.Without(core.Span{Lo: record.LBN, Hi: record.LBN + 1}), true
	return r.point(v, record.LBN, maps.Lost)
}

// replayWithoutVolume takes a record that names a volume which the catalog has lost, and reports
// false for any other. What a volume gets from a lost one is lost.
//
// Invariant: a volume has the base and the backing that it had at first, or none. A later
// record may drop any other, and the catalog could then not be loaded.
func (r *replay) replayWithoutVolume(record *journal.Record) (taken bool, err error) {
	v, sourceLost := r.Catalog.Get(record.Volume), record.Source != 0 && r.Catalog.Get(record.Source) == nil
	switch kind := record.Kind; {
	case kind == journal.Create && sourceLost:
		record.Source = 0
		if err = r.replay(record); err == nil {
			r.loseMap(r.Catalog.Get(record.Volume))
		}
	case kind == journal.Create || record.Volume == 0:
		return false, nil
	case v == nil && (kind == journal.Rollback || kind == journal.Attach):
		r.Catalog.SkipID()
	case v == nil && kind == journal.Keep && !sourceLost:
		r.dropBase(r.Catalog.Get(record.Source))
	case v == nil, kind == journal.Adopt && v.Backing == 0:
	case kind == journal.Rollback:
		err = r.step(func() error { return r.rollBackAfterLoss(v, record) })
	case kind == journal.Keep && sourceLost:
		r.Catalog.Change(v, func() { v.Flags, v.Ref, v.Base = v.Flags&^catalog.Staged|catalog.Kept, record.Ref, 0 })
	default:
		return false, nil
	}
	r.diverged = true
	return true, err
}

// rollBackAfterLoss is one step, since a checkpoint within it would have the next repair do it twice.
func (r *replay) rollBackAfterLoss(v *catalog.Volume, record *journal.Record) error {
	source := r.Catalog.Get(record.Source)
	if source == nil {
		source, r.Catalog.SoleLosses = &catalog.Volume{Root: lostMap, Size: v.Size, Shrunk: v.Shrunk}, nil
	}
	err := r.rollBack(v, source, record)
	if err == nil && source.Base == 0 { // it may have had one that is lost
		r.dropBase(v)
	}
	return err
}

func (r *replay) dropBase(v *catalog.Volume) {
	r.Catalog.Change(v, func() { detach(v, journal.FromBase) })
}
