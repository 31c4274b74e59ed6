package dedup

import (
	"iter"

	"vhost-dedup/internal/base/offheap"
)

// An indexEntry is, from the top, 26 bits of fingerprint (its tag), a pbn and
// an age of 4 bits. Zero is an empty slot.
type indexEntry uint64

const (
	ageBits  = 4
	ageMask  = 1<<ageBits - 1
	tagShift = pbnBits + ageBits
	tagBits  = 64 - tagShift
)

func (e indexEntry) tag() uint64 { return uint64(e) >> tagShift }
func (e indexEntry) block() pbn  { return pbn(e>>ageBits) & (1<<pbnBits - 1) }

// A shard stays between minLoad and maxLoad percent full, which keeps an entry
// of 8 bytes under 10 bytes of memory.
const (
	minLoad   = 81
	freshLoad = 85
	maxLoad   = 93

	slotsPerPage = BlockSize / 8

	// Few shards waste little on rounding to pages, and small ones resize quickly.
	maxShardBytes = 4 << 20
	minShards     = 16
	maxShards     = 1 << 14 // each is a mapping, and a process may have only so many
)

// index suggests stored blocks for a fingerprint, within a memory budget.
// It lives in memory only, and requires Pool.mu. A nil index ignores changes.
//
// Shards are resized one at a time, so no change pauses the pool for long.
type index struct {
	shards    []indexShard // a power of two
	maxSlots  int          // of one shard
	forgotten int64
}

// indexShard is a linear-probing table whose entries are in ascending order.
// A search can then stop early, and a resize is one sequential pass.
type indexShard struct {
	slots []indexEntry
	count int
	age   indexEntry // given to new and confirmed entries
	added int        // since age last advanced
}

func newIndex(budget int64) *index {
	shards := int64(minShards)
	for budget/shards > maxShardBytes && shards < maxShards {
		shards *= 2
	}
	return &index{shards: make([]indexShard, shards), maxSlots: max(int(budget/shards/BlockSize), 1) * slotsPerPage}
}

func (x *index) free() {
	for i := range x.shards {
		offheap.Free(x.shards[i].slots)
		x.shards[i] = indexShard{}
	}
}

func (x *index) size() (entries, bytes int64) {
	for i := range x.shards {
		entries += int64(x.shards[i].count)
		bytes += int64(len(x.shards[i].slots)) * 8
	}
	return entries, bytes
}

// locate returns the shard and the ageless entry for a block.
func (x *index) locate(fp Fingerprint, b pbn) (*indexShard, indexEntry) {
	h := fp.prefix()
	return &x.shards[h&uint64(len(x.shards)-1)], indexEntry(h>>tagShift<<tagShift | uint64(b)<<ageBits)
}

// home is the first slot that e may take. Probing does not wrap, so the last
// slots are nobody's home and take the overflow.
func home(e indexEntry, slots int) int {
	return int(e.tag() * uint64(slots-min(slots/32, 64)) >> tagBits)
}

// seek returns the slot where e is, or would go.
func (s *indexShard) seek(e indexEntry) int {
	i := home(e, len(s.slots))
	for i < len(s.slots) && s.slots[i] != 0 && s.slots[i] < e {
		i++
	}
	return i
}

func (s *indexShard) holds(i int, e indexEntry) bool {
	return i < len(s.slots) && s.slots[i]&^ageMask == e
}

// candidates yields the blocks that may have this fingerprint. Being asked for
// makes an entry young again.
func (x *index) candidates(fp Fingerprint) iter.Seq[pbn] {
	return func(yield func(pbn) bool) {
		s, e := x.locate(fp, 0)
		for i := s.seek(e); i < len(s.slots) && s.slots[i] != 0 && s.slots[i].tag() == e.tag(); i++ {
			s.slots[i] = s.slots[i]&^ageMask | s.age
			if !yield(s.slots[i].block()) {
				return
			}
		}
	}
}

func (x *index) add(fp Fingerprint, b pbn) {
	if x == nil {
		return
	}
	s, e := x.locate(fp, b)
	if s.count*100 >= len(s.slots)*maxLoad && !x.resize(s, s.count+1) {
		x.forgetOldest(s)
	}
	for !s.insert(e) {
		// The overflow slots ran out.
		if !x.rebuild(s, len(s.slots)+slotsPerPage) && !x.forgetOldest(s) {
			x.forgotten++
			return
		}
	}
	// A full shard spans most of the ages, so dropping one frees about 7%.
	if s.added++; s.added >= x.maxSlots/(ageMask-1) {
		s.added, s.age = 0, (s.age+1)&ageMask
	}
}

func (s *indexShard) insert(e indexEntry) bool {
	at := s.seek(e)
	if s.holds(at, e) {
		return true
	}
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

func (x *index) remove(fp Fingerprint, b pbn) {
	if x == nil {
		return
	}
	s, e := x.locate(fp, b)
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
func (x *index) resize(s *indexShard, entries int) bool {
	return x.rebuild(s, max(ceilDiv(entries*100/freshLoad, slotsPerPage), 1)*slotsPerPage)
}

func (x *index) rebuild(s *indexShard, slots int) bool {
	if slots = min(slots, x.maxSlots); slots == len(s.slots) {
		return false
	}
	fresh, err := offheap.Make[indexEntry](slots)
	if err != nil {
		return false
	}
	next := 0
	for _, e := range s.slots {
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
	offheap.Free(s.slots)
	s.slots = fresh
	return true
}

// forgetOldest drops the entries of the oldest age, and reports whether there were any.
func (x *index) forgetOldest(s *indexShard) bool {
	var oldest indexEntry
	for _, e := range s.slots {
		if e != 0 {
			oldest = max(oldest, (s.age-e)&ageMask)
		}
	}
	before, next := s.count, 0
	for i, e := range s.slots {
		s.slots[i] = 0
		switch {
		case e == 0:
		case (s.age-e)&ageMask == oldest:
			s.count--
		default:
			next = max(next, home(e, len(s.slots)))
			s.slots[next] = e
			next++
		}
	}
	x.forgotten += int64(before - s.count)
	return s.count < before
}
