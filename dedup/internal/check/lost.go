package check

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
)

// maxLost bounds the blocks that one search of the data looks for.
const maxLost = 1 << 18

// findLost gives blocks their locations back, by hashing the data that is in
// use and that they could lie in.
func (a *blockAudit) findLost() error {
	if err := a.solveRemainders(); err != nil {
		return err
	}
	lost, n := map[core.Fingerprint][]core.BlockID{}, 0
	for id := blocks.FirstID; id < a.Blocks.End(); id++ {
		b, err := a.Blocks.Get(id)
		if err != nil {
			return err
		}
		if b.Location == core.Nowhere {
			lost[b.Fingerprint] = append(lost[b.Fingerprint], id)
			n++
		}
		if n == maxLost || n > 0 && id == a.Blocks.End()-1 {
			if err := a.placeAll(lost); err != nil {
				return err
			}
			clear(lost)
			n = 0
		}
	}
	return nil
}

func (a *blockAudit) placeAll(lost map[core.Fingerprint][]core.BlockID) error {
	return a.searchData(func(at core.Location, fp core.Fingerprint) error {
		ids := lost[fp]
		if len(ids) == 0 {
			return nil
		}
		lost[fp] = ids[1:]
		return a.place(ids[0], at)
	})
}

// searchData visits the blocks in data that is in use, and that no entry has claimed.
func (a *blockAudit) searchData(visit func(core.Location, core.Fingerprint) error) error {
	for first := range a.Space.Occupied() {
		inUse, damage, err := a.read(pager.Space, uint64(first/space.RegionBlocks))
		if err != nil {
			return err
		}
		possible := func(at core.Location) bool {
			marked := func(b core.PBN) bool {
				return damage != nil || core.Bitset(inUse.Body()).Has(uint64(b%space.RegionBlocks))
			}
			return at.PBN() != 0 && a.takes(at) && marked(at.PBN()) && marked(at.End()-1)
		}
		var places []core.Location
		packed := false
		for b := first; b < first+space.ExtentBlocks; b++ {
			if packed = packed || a.packs[b] > 0; possible(core.At(b)) {
				places = append(places, core.At(b))
			}
		}
		if len(places) == 0 && !packed {
			continue
		}
		if err := a.Bytes.Search(first, a.buffer, places, possible, visit); err != nil {
			return err
		}
	}
	return nil
}

func (a *blockAudit) place(id core.BlockID, at core.Location) error {
	entry, location := a.Blocks.Slots(id)
	entries, err := a.Pager.Hold(entry.Table, entry.Page)
	if err != nil {
		return err
	}
	locations, err := a.Pager.Hold(location.Table, location.Page)
	if err != nil {
		return err
	}
	// Content that collides with other content cannot be told by its fingerprint.
	if e := entry.Entry(entries.Page); e.Flags&blocks.Collides == 0 {
		e.Flags &^= blocks.Damaged
		entry.SetEntry(a.Pager.Touch(entries), e)
		a.Pager.Touch(locations).SetWord(location.Word, uint64(at))
		a.state.Damaged--
		a.take(at)
	}
	a.Pager.Unhold()
	return a.advance(0)
}

// journalled returns the fingerprint that a block has in the checkpoint, if a
// record that is yet to be replayed tells it.
func (a *blockAudit) journalled(id core.BlockID) (fp core.Fingerprint, known bool, err error) {
	if a.moved == nil && !a.Space.Live {
		a.moved = map[core.BlockID]core.Fingerprint{}
		err = a.readMoves()
	}
	fp = a.moved[id]
	return fp, fp != core.Fingerprint{}, err
}

func (a *blockAudit) readMoves() error {
	from := a.Files.Super.Replay
	skip := from.Skip
	for frame, err := range a.Journal.Scanner().Frames(from) {
		if errors.Is(err, core.ErrUnreadable) {
			return err
		}
		if frame == nil {
			break // recovery reports it
		}
		for r, err := range frame.Records() {
			if skip--; err != nil || skip >= 0 {
				continue
			}
			if _, seen := a.moved[r.Block]; !seen && r.Kind == journal.SetBlock {
				a.moved[r.Block] = r.Fingerprint
			} else if !seen && r.Kind == journal.Store {
				a.moved[r.Block] = core.Fingerprint{} // what follows is of other content
			}
		}
	}
	return nil
}
