package control

// MaxLostRanges is the longest list in a Loss.
const MaxLostRanges = 4096

// Range is some bytes of a volume.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Loss is what a salvage could not read.
//
// Invariant: all bytes outside the ranges are right, however many are lost.
type Loss struct {
	LostBytes  int64   `json:"lost_bytes,omitempty"`
	LostRanges []Range `json:"lost_ranges,omitempty"` // in order
	// LastRangeMerged says that the list was full, so that its last range reaches
	// over all further losses and the sound data between them.
	LastRangeMerged bool `json:"last_range_merged,omitempty"`
}

// Add takes ranges in order.
func (l *Loss) Add(r Range) {
	l.LostBytes += r.Length
	if n := len(l.LostRanges); n > 0 {
		last := &l.LostRanges[n-1]
		if adjacent := last.Offset+last.Length == r.Offset; adjacent || n == MaxLostRanges {
			last.Length = r.Offset + r.Length - last.Offset
			l.LastRangeMerged = l.LastRangeMerged || !adjacent
			return
		}
	}
	l.LostRanges = append(l.LostRanges, r)
}
