package check

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
)

// maxLost bounds the blocks that one search of the data looks for.
const maxLost = 1 << 18

// findLost gives blocks their locations back, by hashing the data that is in
// use and that no block lays claim to.
func (a *blockAudit) findLost() error {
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
			if err := a.searchData(lost); err != nil {
				return err
			}
			clear(lost)
			n = 0
		}
	}
	return nil
}

func (a *blockAudit) searchData(lost map[core.Fingerprint][]core.BlockID) error {
	for first := range a.Space.Occupied() {
		inUse, damage, err := a.read(pager.Space, uint64(first/space.RegionBlocks))
		if err != nil {
			return err
		}
		fetched := false
		for b := first; b < first+space.ExtentBlocks; b++ {
			if a.used.Has(uint64(b)) || damage == nil && !core.Bitset(inUse.Body()).Has(uint64(b%space.RegionBlocks)) {
				continue
			}
			if !fetched {
				if err := a.readData(a.buffer, first); err != nil {
					return err
				}
				fetched = true
			}
			fp := a.Fingerprint(a.buffer[(b - first).Offset():][:core.BlockSize])
			if ids := lost[fp]; len(ids) > 0 {
				if err := a.place(ids[0], b); err != nil {
					return err
				}
				lost[fp] = ids[1:]
			}
		}
	}
	return nil
}

func (a *blockAudit) place(id core.BlockID, b core.PBN) error {
	entries, err := a.Pager.Hold(pager.Blocks, uint64(id)/blocks.PerPage)
	if err != nil {
		return err
	}
	locations, err := a.Pager.Hold(pager.Locations, uint64(id/unitIDs))
	if err != nil {
		return err
	}
	// Content that collides with other content cannot be told by its fingerprint.
	if e := blocks.ReadEntry(entries.Page, id); e.Flags&blocks.Collides == 0 {
		e.Flags &^= blocks.Damaged
		blocks.WriteEntry(a.Pager.Touch(entries), id, e)
		a.Pager.Touch(locations).SetWord(uint64(id%unitIDs), uint64(core.At(b)))
		a.state.Damaged--
		a.take(b)
	}
	a.Pager.Unhold()
	return a.advance(0)
}
