package space

import "vhost-dedup/dedup/internal/core"

// WholeBlocks counts the blocks of the extents that are empty, or that the host
// can still give.
func (s *Space) WholeBlocks() int64 {
	return (max(min(int64(s.limit-1), s.hostBlocks/ExtentBlocks), s.backed) - s.occupied) * ExtentBlocks
}

// Busy reports whether a writer has, or has just freed, part of a block's extent.
func (s *Space) Busy(b core.PBN) bool { return s.isHeld(extentOf(b)) }

// Avoid keeps the cursors that fill gaps out of some extents, until the next call.
// The set has the number of each: its first block divided by ExtentBlocks.
func (s *Space) Avoid(extents core.Bitset) { s.avoided = extents }
