package compact

import (
	"cmp"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

// The back references say which extents hold little, and where in the block table their
// blocks are. Only that part of the table is read, so the work follows what is emptied.
const (
	// maxSparse extents are considered at a time, which takes some 30 MiB.
	maxSparse = 1 << 18
	// idsPerExtent are 2 MiB of entries. The background searches no more for each extent.
	idsPerExtent = 2 * space.ExtentBlocks * blocks.PerPage
	// stepRegions are a group of pages, which one request reads.
	stepRegions = 64
)

// A search says which extents are wanted.
type search struct {
	atMost  uint32 // bytes in each
	extents int    // the emptiest of which are enough
	thinned bool   // only where blocks have been freed since the start
}

// sparse returns extents all of whose blocks it has found, the emptiest first. It also
// counts those that it has considered.
func (r *run) sparse(s search) (found []space.Backref, considered int, err error) {
	considered, err = r.eachCandidates(s, func(candidates []space.Backref) error {
		// The first may all prove full, as in a pool that waits for its upgrade.
		if len(found) >= busyExtents {
			return nil
		}
		more, err := r.sparseAmong(candidates, s)
		found = append(found, more...)
		return err
	})
	slices.SortStableFunc(found, byBytes)
	return found, considered, err
}

func (r *run) sparseAmong(candidates []space.Backref, s search) ([]space.Backref, error) {
	slices.SortStableFunc(candidates, byBytes)
	unknown, _ := slices.BinarySearchFunc(candidates, space.Backref{Bytes: 1}, byBytes)
	if candidates = candidates[:min(unknown+s.extents, len(candidates))]; !r.thorough {
		candidates = affordable(candidates[unknown:])
	}
	found, incomplete, err := r.verify(candidates, idsOf(candidates...))
	if err == nil && r.thorough && len(incomplete) > 0 {
		var more []space.Backref
		more, _, err = r.verify(incomplete, []space.IDRange{{Lo: blocks.FirstID, Hi: 1 << core.NumberBits}})
		found = append(found, more...)
	}
	return slices.DeleteFunc(found, func(e space.Backref) bool { return e.Bytes == 0 || e.Bytes > s.atMost }), err
}

func byBytes(a, b space.Backref) int { return cmp.Compare(a.Bytes, b.Bytes) }

// eachCandidates visits about MaxSparse at a time, and counts all.
func (r *run) eachCandidates(s search, visit func([]space.Backref) error) (count int, err error) {
	var regions uint64
	var thinned core.Bitset
	r.Ledger.Exclusive(func(tx *ledger.Tx) { regions, thinned = uint64(tx.Space.Regions()), tx.Blocks.Backrefs.Thinned() })
	var some []space.Backref
	for region, visited := uint64(0), 0; region < regions; region++ {
		if s.thinned && !thinned.Has(region) {
			continue
		}
		err := r.Ledger.Do(func(tx *ledger.Tx) (err error) {
			some, err = tx.Blocks.Backrefs.AppendSparse(some, region, s.atMost)
			return err
		})
		if err = unlessDamaged(err); err == nil && visited%stepRegions == stepRegions-1 {
			err = r.job.Proceed()
		}
		if visited++; err == nil && len(some) >= r.MaxSparse {
			count, some, err = count+len(some), some[:0], visit(some)
		}
		if err != nil {
			return 0, err
		}
	}
	return count + len(some), visit(some)
}

// unlessDamaged drops the error of a page that is lost: the rest is worth doing, and a scrub reports it.
func unlessDamaged(err error) error {
	if errors.Is(err, core.ErrDamaged) {
		return nil
	}
	return err
}

// affordable leaves out the extents whose IDs lie far apart, until there are enough to share the search.
func affordable(extents []space.Backref) []space.Backref {
	dear := func(extents ...space.Backref) bool {
		var ids core.BlockID
		for _, r := range idsOf(extents...) {
			ids += r.Hi - r.Lo
		}
		return ids > core.BlockID(len(extents))*idsPerExtent
	}
	if !dear(extents...) {
		return extents
	}
	return slices.DeleteFunc(extents, func(e space.Backref) bool { return dear(e) })
}

// idsOf returns ranges that ascend, and do not touch.
func idsOf(extents ...space.Backref) []space.IDRange {
	var all []space.IDRange
	for i := range extents {
		all = extents[i].AppendIDs(all)
	}
	slices.SortFunc(all, func(a, b space.IDRange) int { return cmp.Compare(a.Lo, b.Lo) })
	joined := all[:0]
	for _, r := range all {
		if n := len(joined) - 1; n >= 0 && r.Lo <= joined[n].Hi {
			joined[n].Hi = max(joined[n].Hi, r.Hi)
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// verify looks for the blocks of some extents among some IDs, and returns what is true of
// those that it has found whole. An extent with a damaged block is in neither list.
//
// To move only part of an extent would free nothing, and might take the pool's reserve for good.
func (r *run) verify(extents []space.Backref, ids []space.IDRange) (whole, incomplete []space.Backref, err error) {
	type tally struct {
		space.Backref
		pieces  int
		damaged bool
	}
	tallies := make(map[int]*tally, len(extents))
	for _, e := range extents {
		tallies[e.Extent] = &tally{Backref: space.Backref{Extent: e.Extent}}
	}
	_, err = r.eachStored(ids, func(b blocks.Block) bool {
		if t := tallies[extentOf(b)]; t != nil {
			t.Include(b.ID)
			t.Bytes, t.pieces = t.Bytes+space.Footprint(b.Location), t.pieces+int(b.Location.End()-b.Location.PBN())
			t.damaged = t.damaged || b.Flags&blocks.Damaged != 0
		}
		return true
	})
	for i := 0; i < len(extents) && err == nil; i++ {
		err = unlessDamaged(r.Ledger.Do(func(tx *ledger.Tx) error {
			t := tallies[extents[i].Extent]
			switch pieces, err := tx.Blocks.Backrefs.Pieces(t.Extent); {
			case err != nil || t.damaged:
				return err
			case t.pieces < pieces:
				incomplete = append(incomplete, t.Backref)
			default:
				whole = append(whole, t.Backref)
			}
			return nil
		}))
	}
	return whole, incomplete, err
}

// extentOf is zero, which holds only the label, for a block that lies nowhere.
func extentOf(b blocks.Block) int { return int(b.Location.PBN() / space.ExtentBlocks) }

// eachStored is ledger.Ledger.EachStored for some ranges, and returns what is left of them.
func (r *run) eachStored(ids []space.IDRange, visit func(blocks.Block) (more bool)) (rest []space.IDRange, err error) {
	for more := true; more && len(ids) > 0 && err == nil; {
		ids[0].Lo, err = r.Ledger.EachStoredBefore(r.job, max(ids[0].Lo, blocks.FirstID), ids[0].Hi, func(b blocks.Block) bool {
			more = visit(b) && more
			return more
		})
		if ids[0].Lo == 0 && err == nil {
			ids, err = ids[1:], r.job.Proceed()
		}
	}
	return ids, err
}
