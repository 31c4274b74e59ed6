package space

import (
	"cmp"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// WholeBlocks counts the blocks of the extents that are empty, or that the host
// can still give.
func (s *Space) WholeBlocks() int64 {
	var occupied int64
	for _, r := range s.regions {
		occupied += int64(bits.OnesCount64(r.occupied))
	}
	return (max(min(int64(s.limit-1), s.hostBlocks/ExtentBlocks), s.backed) - occupied) * ExtentBlocks
}

// Extent is the first block of one that is in use, and how many are.
type Extent struct {
	First core.PBN
	Used  int64
}

// Sparse returns the extents of a region that have at most this many blocks in use.
func (s *Space) Sparse(region int, atMost int64) (extents []Extent, err error) {
	r := s.regions[region]
	if int64(bits.OnesCount64(r.occupied))*ExtentBlocks-int64(r.used) < ExtentBlocks-atMost {
		return nil, nil
	}
	for mask := r.occupied; mask != 0; mask &= mask - 1 {
		e := extentID(region*regionExtents + bits.TrailingZeros64(mask))
		free, err := s.available(e)
		if err != nil {
			return nil, err
		}
		// Blocks that are held count as used, since a writer is about to.
		if used := ExtentBlocks - free.count(); used <= atMost {
			extents = append(extents, Extent{e.first(), used})
		}
	}
	return extents, nil
}

// Emptiest keeps the n extents with the fewest blocks in use, in the order of the device.
func Emptiest(extents []Extent, n int) []Extent {
	slices.SortStableFunc(extents, func(a, b Extent) int { return cmp.Compare(a.Used, b.Used) })
	extents = extents[:min(max(n, 0), len(extents))]
	slices.SortFunc(extents, func(a, b Extent) int { return cmp.Compare(a.First, b.First) })
	return extents
}

// Shun keeps the cursors that fill gaps out of these extents, until the next call.
func (s *Space) Shun(extents []Extent) {
	s.shunned = map[extentID]bool{}
	for _, e := range extents {
		s.shunned[extentOf(e.First)] = true
	}
}
