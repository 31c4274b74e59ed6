package cache

import (
	"iter"
	"slices"
	"sync/atomic"
	"unsafe"

	"vhost-dedup/internal/base/lock"
	"vhost-dedup/internal/base/offheap"
)

// maxLenders bounds the pages that stand ready for one block. A few let the
// block outlive one guest's exit or eviction; more would only slow searches.
const maxLenders = 4

// The low bits of a key choose its shard, and in a tag they are flags.
const (
	shardCount = 256

	tagHinted  key = 1 << 0
	tagPrivate key = 1 << 1
)

// An offer says that a page may be lent. Its ID is zero in an empty slot.
type offer struct {
	tag key
	id  entryID
}

// forSameBlock reports whether two offers compete.
func (o offer) forSameBlock(other offer) bool { return (o.tag^other.tag)&^tagHinted == 0 }

// A shard is a table of offers with linear probing. Those for one block are in
// the order in which they came.
type shard struct {
	mu    lock.Mutex
	slots []offer
	count int
	// view is slots for those who only prefetch, and lack the lock.
	view atomic.Pointer[[]offer]
	_    [16]byte // fills the cache line
}

// A shard is resized to freshLoad percent when it leaves the other two.
const (
	minLoad, freshLoad, maxLoad = 30, 64, 80

	offerSize    = int(unsafe.Sizeof(offer{}))
	slotsPerPage = pageSize / offerSize
)

func home(tag key, slots int) int { return int(uint64(tag&^(shardCount-1)) * uint64(slots) >> 32) }

func (s *shard) after(i int) int {
	if i++; i == len(s.slots) {
		return 0
	}
	return i
}

// sameBlock yields the slots of the offers for the same block as o, oldest first.
func (s *shard) sameBlock(o offer) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := home(o.tag, len(s.slots)); s.count > 0 && s.slots[i].id != 0; i = s.after(i) {
			if s.slots[i].forSameBlock(o) && !yield(i) {
				return
			}
		}
	}
}

func (s *shard) insert(o offer) {
	i := home(o.tag, len(s.slots))
	for s.slots[i].id != 0 {
		i = s.after(i)
	}
	s.slots[i] = o
	s.count++
}

// remove closes the gap with the offers that had to go past it.
func (s *shard) remove(gap int) {
	for i := s.after(gap); s.slots[i].id != 0; i = s.after(i) {
		if h := home(s.slots[i].tag, len(s.slots)); uint(i-h) >= uint(i-gap) {
			s.slots[gap], gap = s.slots[i], i
		}
	}
	s.slots[gap] = offer{}
	s.count--
}

// resize reports whether there was memory for it.
func (s *shard) resize() bool {
	fresh, err := offheap.Make[offer]((s.count*100/freshLoad/slotsPerPage + 1) * slotsPerPage)
	if err != nil {
		return false
	}
	old := s.slots
	s.slots, s.count = fresh, 0
	s.view.Store(&fresh)
	// No run of offers goes past an empty slot, so starting at one keeps their order.
	start := max(slices.Index(old, offer{}), 0)
	for _, part := range [...][]offer{old[start:], old[:start]} {
		for _, o := range part {
			if o.id != 0 {
				s.insert(o)
			}
		}
	}
	offheap.Free(old)
	return true
}

func (s *shard) free() {
	s.mu.Lock()
	defer s.mu.Unlock()
	offheap.Free(s.slots)
	s.slots, s.count = nil, 0
	s.view.Store(nil)
}

// offerOf salts the key of a guest's private pages, so that they neither displace
// other guests' offers nor lengthen the search for one.
func (t *table) offerOf(g *guest, id entryID, e entry) (*shard, offer) {
	k, flags := e.key, key(0)
	if e.is(private) {
		k, flags = k^g.salt, tagPrivate
	}
	if e.is(hinted) {
		flags |= tagHinted
	}
	return &t.shards[k%shardCount], offer{k&^(shardCount-1) | flags, id}
}

// offer makes a page a lender, or brings its offer up to date.
func (t *table) offer(g *guest, id entryID, e entry) {
	s, o := t.offerOf(g, id, e)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.count*100 >= len(s.slots)*maxLoad && !s.resize() {
		return
	}
	var slots [maxLenders]int
	sameBlock := slots[:0]
	for i := range s.sameBlock(o) {
		if s.slots[i].id == id {
			s.slots[i] = o
			return
		}
		sameBlock = append(sameBlock, i)
	}
	if len(sameBlock) == maxLenders {
		s.remove(t.leastUseful(s, sameBlock, g))
	}
	s.insert(o)
}

// leastUseful picks the lender to give way to one from newcomer. It prefers one
// whose guest would still lend, so that no guest can push the others out; then
// one without a hint; then the newest, since a page that has lasted is likelier
// to be cached than to be a passing buffer.
func (t *table) leastUseful(s *shard, sameBlock []int, newcomer *guest) (victim int) {
	var guests [maxLenders]*guest
	for n, i := range sameBlock {
		guests[n] = t.groups.of(s.slots[i].id).guest
	}
	best := 0
	for n, i := range sameBlock {
		score := 0
		if g := guests[n]; g == newcomer || slices.Contains(guests[:n], g) || slices.Contains(guests[n+1:], g) {
			score = 2
		}
		if s.slots[i].tag&tagHinted == 0 {
			score++
		}
		if score >= best {
			victim, best = i, score
		}
	}
	return victim
}

// withdraw ends a page's offer, unless another has displaced it.
func (t *table) withdraw(g *guest, id entryID, e entry) {
	s, o := t.offerOf(g, id, e)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.sameBlock(o) {
		if s.slots[i].id == id {
			s.remove(i)
			break
		}
	}
	if s.count*100 < (len(s.slots)-2*slotsPerPage)*minLoad {
		s.resize()
	}
}

// A lender is a page that should hold a block. The zero value is none.
type lender struct {
	id     entryID
	guest  *guest
	frame  Frame
	hinted bool
}

// lender returns the best page with key k that reader may borrow and that is
// not among tried. With ownOnly, it must be one of reader's own.
func (t *table) lender(k key, reader *guest, ownOnly bool, tried []entryID) lender {
	l := t.search(entry{key: k}, reader, ownOnly, tried)
	if l.id == 0 && reader != nil && reader.private.Load() {
		l = t.search(entry{key: k, flags: private}, reader, true, tried)
	}
	return l
}

// search prefers a hinted page, which is known to be cached, and then the newest.
func (t *table) search(wanted entry, reader *guest, ownOnly bool, tried []entryID) (best lender) {
	s, like := t.offerOf(reader, 0, wanted)
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.sameBlock(like) {
		o := s.slots[i]
		group, hinted := t.groups.of(o.id), o.tag&tagHinted != 0
		g := group.guest
		if slices.Contains(tried, o.id) || g.memory.Load() == nil || g != reader && (ownOnly || g.hiding.Load() > 0) {
			continue
		}
		if hinted || !best.hinted {
			best = lender{o.id, g, group.first + Frame(o.id%groupFrames), hinted}
		}
	}
	return best
}
