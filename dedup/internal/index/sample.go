package index

import "math"

// At its budget, a shard keeps recent entries exactly, and of the old ones a sample by
// fingerprint. Blocks that were written together are written together again, so one
// match in the sample leads to the others: see blocks.Table.Find.
const (
	// sampled stands in an entry in place of an age.
	sampled = ageMask
	ages    = sampled

	// maxShare is half, so that the first round of forgetting frees something.
	maxShare = math.MaxUint32 / 2
)

func (e entry) isSampled() bool { return e&ageMask == sampled }

// rank decides which entries a sample takes, whatever their place in the table.
func (e entry) rank() uint32 { return uint32(e.tag()) * 0x9e3779b1 }

func (s *table) ageOf(e entry) entry { return (s.age + ages - e&ageMask) % ages }

// sampleRoom is a quarter of the slots, since only recent entries find a lone duplicate.
// It is half once the sample would become too thin to find short runs.
func (s *table) sampleRoom(slots int) int {
	if s.share > math.MaxUint32/16 {
		return slots / 4
	}
	return slots / 2
}

// forget makes room, and reports whether it could. The entries of the oldest age join
// the sample or go.
func (x *Index) forget(s *shard) bool {
	for before := s.count; s.count > 0; {
		oldest, inSample := s.survey()
		if inSample > s.sampleRoom(len(s.slots)) || inSample == s.count {
			s.share = s.share / 8 * 7
		}
		if s.thin(oldest, home); s.count < before {
			if inSample < len(s.slots)/8 { // it is new, or blocks have been freed
				s.share = min(s.share+s.share/8+8, maxShare)
			}
			x.forgotten.Add(int64(before - s.count))
			return true
		}
	}
	return false
}

// survey returns the oldest age outside the sample, and the entries within.
func (s *table) survey() (oldest entry, inSample int) {
	for _, e := range s.slots {
		if e.isSampled() {
			inSample++
		} else if e != 0 {
			oldest = max(oldest, s.ageOf(e))
		}
	}
	return oldest, inSample
}

// thinFor is a step of forgetting for entries that are too many for some slots. The
// sample gives way first, or it would take the room of all recent entries.
func (s *table) thinFor(slots int, home func(entry, int) int) {
	oldest, inSample := s.survey()
	if inSample > s.sampleRoom(slots) || inSample == s.count {
		s.share, oldest = s.share/8*7, ages // which none has
	}
	s.thin(oldest, home)
}

// shrink is thinFor for packed entries.
func (s *table) shrink(slots int) {
	s.thinFor(slots, packed)
	s.slots = s.slots[:s.count]
}

// thin moves the entries of an age to the sample, and drops those beyond its share.
func (s *table) thin(age entry, home func(entry, int) int) {
	next := 0
	for i, e := range s.slots {
		if s.slots[i] = 0; e == 0 {
			continue
		}
		if s.ageOf(e) == age {
			e |= sampled
		}
		if e.isSampled() && e.rank() >= s.share {
			s.count--
			continue
		}
		next = max(next, home(e, len(s.slots)))
		s.slots[next] = e
		next++
	}
}
