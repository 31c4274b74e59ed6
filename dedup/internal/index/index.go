// Package index suggests stored blocks for a fingerprint, within a memory
// budget. It is only advice, and lives in memory only.
package index

import (
	"iter"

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

	// Few shards waste little on rounding to pages, and small ones resize quickly.
	maxShardBytes = 4 << 20
	minShards     = 16
	maxShards     = 1 << 14 // each is a mapping, and a process may have only so many
)

// Index is not safe for concurrent use. A nil Index ignores changes.
//
// Shards are resized one at a time, so no change pauses the pool for long.
type Index struct {
	shards    []shard // a power of two
	maxSlots  int     // of one shard
	forgotten int64
	bytes     int64
}

// shard is a linear-probing table whose entries are in ascending order.
// A search can then stop early, and a resize is one sequential pass.
type shard struct {
	slots []entry
	count int
	age   entry // given to new and confirmed entries
	added int   // since age last advanced
}

// New returns an empty index that takes at most budget bytes.
func New(budget int64) *Index {
	shards := int64(minShards)
	for budget/shards > maxShardBytes && shards < maxShards {
		shards *= 2
	}
	return &Index{shards: make([]shard, shards), maxSlots: max(int(budget/shards/core.BlockSize), 1) * slotsPerPage}
}

// Free releases the memory.
func (x *Index) Free() {
	for i := range x.shards {
		offheap.Free(x.shards[i].slots)
		x.shards[i] = shard{}
	}
}

// Forgotten counts the entries dropped to stay within the budget.
func (x *Index) Forgotten() int64 { return x.forgotten }

// Bytes is the memory that the index takes.
func (x *Index) Bytes() int64 { return x.bytes }

// Size returns what the index holds and takes.
func (x *Index) Size() (entries, bytes int64) {
	for i := range x.shards {
		entries += int64(x.shards[i].count)
	}
	return entries, x.bytes
}

// locate returns the shard and the ageless entry for a block.
func (x *Index) locate(fp core.Fingerprint, b core.BlockID) (*shard, entry) {
	h := core.Prefix(fp)
	return &x.shards[h&uint64(len(x.shards)-1)], entry(h>>tagShift<<tagShift | uint64(b)<<ageBits)
}

// home is the first slot that e may take. Probing does not wrap, so the last
// slots are nobody's home and take the overflow.
func home(e entry, slots int) int {
	return int(e.tag() * uint64(slots-min(slots/32, 64)) >> tagBits)
}

// seek returns the slot where e is, or would go.
func (s *shard) seek(e entry) int {
	i := home(e, len(s.slots))
	for i < len(s.slots) && s.slots[i] != 0 && s.slots[i] < e {
		i++
	}
	return i
}

func (s *shard) holds(i int, e entry) bool {
	return i < len(s.slots) && s.slots[i]&^ageMask == e
}

// Candidates yields the blocks that may have this fingerprint. Being asked for
// makes an entry young again.
func (x *Index) Candidates(fp core.Fingerprint) iter.Seq[core.BlockID] {
	return func(yield func(core.BlockID) bool) {
		s, e := x.locate(fp, 0)
		for i := s.seek(e); i < len(s.slots) && s.slots[i] != 0 && s.slots[i].tag() == e.tag(); i++ {
			s.slots[i] = s.slots[i]&^ageMask | s.age
			if !yield(s.slots[i].block()) {
				return
			}
		}
	}
}

// Add notes a block. Adding it twice does no harm.
func (x *Index) Add(fp core.Fingerprint, b core.BlockID) {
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

func (s *shard) insert(e entry) bool {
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

// Remove forgets a block, if it is known.
func (x *Index) Remove(fp core.Fingerprint, b core.BlockID) {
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
func (x *Index) resize(s *shard, entries int) bool {
	return x.rebuild(s, max(core.CeilDiv(entries*100/freshLoad, slotsPerPage), 1)*slotsPerPage)
}

func (x *Index) rebuild(s *shard, slots int) bool {
	if slots = min(slots, x.maxSlots); slots == len(s.slots) {
		return false
	}
	fresh, err := offheap.Make[entry](slots)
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
	x.bytes += 8 * int64(slots-len(s.slots))
	offheap.Free(s.slots)
	s.slots = fresh
	return true
}

// forgetOldest drops the entries of the oldest age, and reports whether there were any.
func (x *Index) forgetOldest(s *shard) bool {
	var oldest entry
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

// A search is short; an insertion or removal shifts further.
const (
	searchSlots = 16
	shiftSlots  = 48
)

// WarmSearch prefetches what Candidates will read.
func (x *Index) WarmSearch(fp core.Fingerprint) { x.warm(fp, searchSlots) }

// WarmChange prefetches what Add or Remove will move.
func (x *Index) WarmChange(fp core.Fingerprint) { x.warm(fp, shiftSlots) }

func (x *Index) warm(fp core.Fingerprint, slots int) {
	s, e := x.locate(fp, 0)
	i := home(e, len(s.slots))
	prefetch.Slice(s.slots[i:min(i+slots, len(s.slots))])
}

// Peek returns the first candidate without making it young, or zero.
func (x *Index) Peek(fp core.Fingerprint) core.BlockID {
	s, e := x.locate(fp, 0)
	if i := s.seek(e); i < len(s.slots) && s.slots[i].tag() == e.tag() {
		return s.slots[i].block()
	}
	return 0
}
