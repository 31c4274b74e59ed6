package index

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/base/prefetch"
)

// An entry is, from the top, 26 bits of fingerprint (its tag), a block and
// an age of 4 bits. Zero is an empty slot.
type entry uint64

const (
	ageBits  = 4
	ageMask  = 1<<ageBits - 1
	tagShift = core.NumberBits + ageBits
	tagBits  = 64 - tagShift
)

func (e entry) tag() uint64         { return uint64(e) >> tagShift }
func (e entry) block() core.BlockID { return core.BlockID(e>>ageBits) & (1<<core.NumberBits - 1) }

// A shard stays between minLoad and maxLoad percent full, which keeps an entry
// of 8 bytes under 10 bytes of memory.
const (
	minLoad   = 81
	freshLoad = 85
	maxLoad   = 93

	slotsPerPage = core.BlockSize / 8
)

// table probes linearly, and has its entries in ascending order. A search can
// then stop early, and a resize is one sequential pass.
type table struct {
	slots []entry
	limit int // of their number
	count int
	age   entry  // given to new and confirmed entries
	added int    // since age last advanced
	share uint32 // of old entries that the sample takes; see forget
}

// home is the first slot that e may take. Probing does not wrap, so the last
// slots are nobody's home and take the overflow.
func home(e entry, slots int) int {
	return int(e.tag() * uint64(slots-min(slots/32, 64)) >> tagBits)
}

// packed is in place of home for entries that are not searched, and lie without gaps.
func packed(entry, int) int { return 0 }

// seek returns the slot where e is, or would go.
func (s *table) seek(e entry) int {
	i := home(e, len(s.slots))
	for i < len(s.slots) && s.slots[i] != 0 && s.slots[i] < e {
		i++
	}
	return i
}

// tagged reports whether slot i has an entry with e's tag.
func (s *table) tagged(i int, e entry) bool {
	return i < len(s.slots) && s.slots[i] != 0 && s.slots[i].tag() == e.tag()
}

func (s *table) holds(i int, e entry) bool {
	return i < len(s.slots) && s.slots[i]&^ageMask == e
}

// add with renew also makes an entry young that is there already.
func (x *Index) add(s *shard, e entry, renew bool) {
	at := s.seek(e)
	if s.holds(at, e) {
		if renew {
			s.slots[at] = e | s.age
		}
		return
	}
	if s.count*100 >= len(s.slots)*maxLoad {
		if !x.resize(s, s.count+1) {
			x.forget(s)
		}
		at = s.seek(e)
	}
	for ; !s.insert(at, e); at = s.seek(e) {
		// The overflow slots ran out.
		if !x.rebuild(s, len(s.slots)+slotsPerPage) && !x.forget(s) {
			x.forgotten.Add(1)
			return
		}
	}
	// A full shard spans most of the ages, so dropping one frees about 7%.
	if s.added++; s.added >= s.limit/(ages-1) {
		s.added, s.age = 0, (s.age+1)%ages
	}
}

func (s *table) insert(at int, e entry) bool {
	for gap := at; gap < len(s.slots); gap++ {
		if s.slots[gap] == 0 {
			copy(s.slots[at+1:gap+1], s.slots[at:gap])
			s.slots[at] = e | s.age
			s.count++
			return true
		}
	}
	return false
}

func (x *Index) remove(s *shard, e entry) {
	i := s.seek(e)
	if !s.holds(i, e) {
		return
	}
	for ; i+1 < len(s.slots) && s.slots[i+1] != 0 && home(s.slots[i+1], len(s.slots)) <= i; i++ {
		s.slots[i] = s.slots[i+1]
	}
	s.slots[i] = 0
	s.count--
	// The slack keeps a small shard from going back and forth by one page.
	if s.count*100 < (len(s.slots)-slotsPerPage)*minLoad {
		x.resize(s, s.count)
	}
}

// resize fits a shard to this many entries, and reports whether it changed.
func (x *Index) resize(s *shard, entries int) bool { return x.rebuild(s, slotsFor(entries)) }

func slotsFor(entries int) int {
	return max(core.CeilDiv(entries*100/freshLoad, slotsPerPage), 1) * slotsPerPage
}

func (x *Index) rebuild(s *shard, slots int) bool {
	if slots = min(slots, s.limit); slots == len(s.slots) {
		return false
	}
	return x.lay(s, s.slots, slots)
}

// lay gives a shard a new table of ascending entries, and reports whether they fit.
func (x *Index) lay(s *shard, entries []entry, slots int) bool {
	fresh, err := offheap.Make[entry](slots)
	if err != nil {
		return false
	}
	next := 0
	for _, e := range entries {
		if e == 0 {
			continue
		}
		if next = max(next, home(e, slots)); next == slots {
			offheap.Free(fresh)
			return false
		}
		fresh[next] = e
		next++
	}
	x.bytes.Add(8 * int64(slots-len(s.slots)))
	offheap.Free(s.slots)
	s.slots = fresh
	s.view.Store(&fresh)
	return true
}

// A search is short; an insertion or removal shifts further.
const (
	searchSlots = 16
	shiftSlots  = 48
)

func warm(slots []entry, e entry, n int) {
	i := home(e, len(slots))
	prefetch.Slice(slots[i:min(i+n, len(slots))])
}
