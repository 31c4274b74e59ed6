package control

// Space follows data from the volumes to the disk, in bytes. Deduplication takes
// it from logical to distinct, and compression from there to stored.
type Space struct{ Logical, Distinct, Stored int64 }

// NewSpace takes the figures in the units that Stats has them in.
func NewSpace(logicalBlocks, physicalBlocks, storedBytes int64) Space {
	return Space{logicalBlocks * BlockSize, physicalBlocks * BlockSize, storedBytes}
}

// Space returns the pool's. What lazy volumes have fetched is theirs, though no map of theirs has it yet.
func (s *Stats) Space() Space {
	return NewSpace(s.LogicalBlocks+s.LazyBlocks, s.PhysicalBlocks, s.StoredBytes)
}

// Unsaved is what the data would take with neither. The pool may hold more than its volumes
// do: bases, and what is about to be freed.
func (s Space) Unsaved() int64 { return max(s.Logical, s.Distinct) }

// SavedByDeduplication is never negative, though a deleted volume's blocks stay
// distinct until they are freed.
func (s Space) SavedByDeduplication() int64 { return max(s.Logical-s.Distinct, 0) }

// SavedByCompression is never negative, though a write takes its space before it
// counts as a block.
func (s Space) SavedByCompression() int64 { return max(s.Distinct-s.Stored, 0) }

// DedupRatio is the logical data for each distinct byte.
func (s Space) DedupRatio() float64 { return ratio(s.Logical, s.Distinct) }

// CompressionRatio is the distinct data for each stored byte.
func (s Space) CompressionRatio() float64 { return ratio(s.Distinct, s.Stored) }

func ratio(before, after int64) float64 {
	if after == 0 {
		return 1
	}
	return float64(before) / float64(after)
}
