package ledger

import (
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// replay applies the journal's records. One whose data never reached the disk
// is left out, alone: its block keeps its earlier content, and the records after
// it still count. Those may then meet another state than they did at first, in
// which a block that they share is missing, or an ID that they take is not free.
//
// Invariant: a place is not reused until its release is proven, so the earlier
// content is still there.
type replay struct {
	*Tx
	ledger  *Ledger
	salvage bool
	synced  journal.Position // records before it cannot lack their data
	missing map[claim]bool

	at       journal.Point // before the record being applied
	renamed  map[core.BlockID]core.BlockID
	given    map[core.BlockID]bool // by renaming; a record that names one means another block
	omitted  map[core.BlockID]bool // a record that stored or moved it was left out
	diverged bool
	undone   []undoneWrite
}

func newReplay(l *Ledger, salvage bool) replay {
	return replay{Tx: &l.tx, ledger: l, salvage: salvage, renamed: map[core.BlockID]core.BlockID{}, given: map[core.BlockID]bool{}, omitted: map[core.BlockID]bool{}}
}

// undoneWrite counts the writes that a volume lost, and names the first.
type undoneWrite struct {
	volume string
	first  core.LBN
	blocks int64
}

func (r *replay) run(scanner *journal.Scanner, from journal.Point) error {
	preloader := r.ledger.newPreloader()
	for f, err := range scanner.Frames(from) {
		if err != nil {
			return err
		}
		preloader.before(f.Start)
		r.at = f.Start
		for record, err := range f.Records() {
			if err == nil && (r.at.Position != from.Position || r.at.Skip >= from.Skip) {
				r.Replayed = r.Replayed || record.Kind != journal.Open
				err = r.replay(record)
			}
			if err != nil {
				return err
			}
			r.at.Skip++
		}
	}
	return nil
}

// lenient reports whether the record being applied may meet another state.
func (r *replay) lenient() bool { return r.salvage || r.at.Position >= r.synced }

// step makes one change. This run may have less memory than the one that wrote
// the journal, so it may have to take a checkpoint first.
func (r *replay) step(change func() error) error {
	if r.Pager.Pinned() > r.Pager.Budget() {
		if err := r.ledger.CheckpointAt(r.at); err != nil {
			return err
		}
	}
	defer r.Pager.Unhold()
	return change()
}

func (r *replay) replay(record *journal.Record) error {
	if r.Catalog.Incomplete {
		if taken, err := r.replayWithoutVolume(record); taken {
			return err
		}
	}
	switch {
	case record.Kind == journal.Lose:
		return r.step(func() error { return r.loseBlock(record) })
	case record.Kind == journal.Unmap:
		return r.unmap(record.Volume, core.Span{Lo: record.LBN, Hi: record.LBN + record.Count})
	case record.Kind == journal.Drop && r.salvage:
		if err := r.unmap(record.Volume, wholeMap); err != nil {
			return err
		}
	case r.at.Position >= r.synced && blocks.ClaimsData(record) && r.missing[claim{record.Location, record.Fingerprint}]:
		r.omitted[record.Block] = true
		r.leaveOut(record)
		return nil
	case blocks.ClaimsData(record) && !r.Space.Contains(record.Location.PBN()):
		return core.Damagef("the journal has a block beyond the end of the data")
	case record.Kind == journal.Store:
		return r.step(func() error { return r.store(record) })
	case record.Kind == journal.Share, record.Kind == journal.SetBlock:
		return r.step(func() error { return r.refer(record) })
	}
	return r.step(func() error { return r.apply(record) })
}

// unmap goes in steps of its own, since what was shared at first may not be now.
// Doing any of them twice does no harm.
func (r *replay) unmap(id core.VolumeID, rest core.Span) error {
	v := r.Catalog.Get(id)
	if v == nil {
		return r.apply(&journal.Record{Kind: journal.Unmap, Volume: id})
	}
	for {
		step, err := r.Maps.NextStep(v.Root, rest)
		if err != nil || step.Empty() {
			return err
		}
		record := journal.Record{Kind: journal.Unmap, Volume: id, LBN: step.Lo, Count: step.Hi - step.Lo}
		if err := r.step(func() error { return r.apply(&record) }); err != nil {
			return err
		}
		rest.Lo = step.Hi
	}
}

func (r *replay) store(record *journal.Record) error {
	id := record.Block
	delete(r.renamed, id)
	err := r.apply(record)
	if !errors.Is(err, errIDTaken) || !r.lenient() {
		delete(r.given, id)
		return err
	}
	if record.Block, err = r.Blocks.FreeID(); err != nil {
		return err
	}
	if r.ledger.Renaming != nil {
		r.ledger.Renaming(record.Block)
	}
	r.renamed[id], r.given[record.Block], r.diverged = record.Block, true, true
	return r.apply(record)
}

// refer applies a record that names a stored block, if that is the one it meant.
func (r *replay) refer(record *journal.Record) error {
	// A write may be undone for want of what another was to store, but not of what a repair has given up.
	undoable := r.at.Position >= r.synced && (!r.salvage || r.omitted[record.Block])
	foreign := r.given[record.Block]
	if id, ok := r.renamed[record.Block]; ok {
		record.Block, foreign = id, false
	}
	e, err := r.Blocks.Entry(record.Block)
	if err != nil {
		return err
	}
	prefix := core.Prefix(record.Fingerprint)
	meant := e.Refs > 0 && !foreign && (prefix == 0 || prefix == core.Prefix(e.Fingerprint))
	switch {
	case meant && undoable && record.Kind == journal.Share && e.Flags&blocks.Damaged != 0:
		r.leaveOut(record) // the write that was to repair the block is missing
	case meant && record.Kind == journal.SetBlock && !blocks.ClaimsData(record):
		// It only marks the block, which an undone move may have left elsewhere.
		if record.Location, err = r.Blocks.Location(record.Block); err != nil {
			return err
		}
		fallthrough
	case meant:
		return r.apply(record)
	case !r.lenient():
		return core.Damagef("the journal names block %d, which has other content", record.Block)
	case undoable || record.Kind == journal.SetBlock:
		r.leaveOut(record)
	default:
		return r.loseBlock(record)
	}
	return nil
}

func (r *replay) leaveOut(record *journal.Record) {
	r.diverged = true
	v := r.Catalog.Get(record.Volume)
	if record.Kind == journal.Store {
		delete(r.renamed, record.Block)
	}
	if v == nil {
		return
	}
	for i := range r.undone {
		if r.undone[i].volume == v.Name {
			r.undone[i].blocks++
			return
		}
	}
	r.undone = append(r.undone, undoneWrite{v.Name, record.LBN, 1})
}

func (r *replay) report() {
	for _, u := range r.undone {
		r.ledger.log.Warn("the last writes before a crash are not on the disk, and their blocks keep their earlier content; after a power cut that is normal",
			zap.String("volume", u.volume), zap.Int64("blocks", u.blocks), zap.Int64("first_offset", int64(u.first)*core.BlockSize))
	}
}
