package space

import (
	"iter"
	"math/bits"
)

// A class is regions that somebody looks for. A region becomes a candidate for all of them when it
// changes, and ceases to be one when a search finds that it does not belong. So searching costs
// in proportion to what has changed, and to one bit for each of the other regions.
type class uint8

const (
	withEmpty    class = iota // extents that the host has given, and that have no block in use
	withUnbacked              // extents that it has not given
	withBlock                 // that the host has given and is free
	withQuarter               // of an extent in such blocks
	withExtent                // in such blocks
	toGiveBack                // see Host.GiveBack
	unsaved                   // see Space.State
	classes
)

// freeBlocks are what a region needs to be in a class.
var freeBlocks = [classes]int64{withBlock: 1, withQuarter: ExtentBlocks / 4, withExtent: ExtentBlocks}

// candidates has a bit for each region and class.
type candidates [][classes]uint64

func (c candidates) add(region uint64) {
	for class := range classes {
		c[region/64][class] |= 1 << (region % 64)
	}
}

func (c candidates) remove(region uint64, of class) { c[region/64][of] &^= 1 << (region % 64) }

// between yields the candidates from first on and before end.
func (c candidates) between(first, end uint64, of class) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for r := first; r < end; r++ {
			rest := c[r/64][of] >> (r % 64)
			if rest == 0 {
				r |= 63
			} else if r += uint64(bits.TrailingZeros64(rest)); r < end && !yield(r) {
				return
			}
		}
	}
}

// before returns the last candidate before end.
func (c candidates) before(end uint64, of class) (region uint64, found bool) {
	for end > 0 {
		last := end - 1
		if rest := c[last/64][of] << (63 - last%64); rest != 0 {
			return last - uint64(bits.LeadingZeros64(rest)), true
		}
		end = last &^ 63
	}
	return 0, false
}

// offers returns the extents that a search of a class yields.
func (r *region) offers(of class) uint64 {
	switch {
	case of == withEmpty:
		return r.backed &^ r.occupied
	case of == withUnbacked:
		return ^r.backed &^ r.occupied
	case int64(bits.OnesCount64(r.backed))*ExtentBlocks-int64(r.used) >= freeBlocks[of]:
		return r.backed
	}
	return 0
}

// search yields the usable extents that regions of a class offer, starting at from and going round once.
func (s *Space) search(from extentID, of class) iter.Seq[extentID] {
	return func(yield func(extentID) bool) {
		end := extentID(len(s.regions)) * regionExtents
		if from >= end {
			from = 0
		}
		_ = s.searchRange(max(from, 1), end, of, yield) && s.searchRange(1, from, of, yield)
	}
}

func (s *Space) searchRange(first, end extentID, of class, yield func(extentID) bool) bool {
	end = min(end, s.limit)
	for r := range s.candidates.between(first.region(), (end + regionExtents - 1).region(), of) {
		mask := s.regions[r].offers(of)
		if mask == 0 {
			s.candidates.remove(r, of)
		}
		for ; mask != 0; mask &= mask - 1 {
			if e := extentID(r*regionExtents) + extentID(bits.TrailingZeros64(mask)); e >= first && e < end && !yield(e) {
				return false
			}
		}
	}
	return true
}
