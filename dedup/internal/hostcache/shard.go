package hostcache

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/lock"
	"vhost-dedup/internal/base/offheap"
)

type class uint8

const (
	unused class = iota
	ahead
	spent
	scanned
	kept
	classes
)

// frameID indexes shard.frames. The first few are the heads of the queues.
type frameID uint32

type frame struct {
	key        Key
	chain      frameID // next in its bucket; zero ends it
	prev, next frameID // in its queue
	born       uint32  // shard.evictions when it came
	handed     uint16  // bytes that guests have got since it joined the queue
	class      class
	unasked    bool // nobody has asked for any of it
}

// A shard is a cache of its own, for some of the keys. It knows frames, and not their pages.
type shard struct {
	number int
	frames []frame
	// crowded says that a page had to go for another, and that some are kept.
	crowded atomic.Bool

	mu lock.Mutex // guards the rest, and what is in frames
	// buckets grow by linear hashing, one for each frame, so that a cache that holds
	// little touches little memory whatever its capacity.
	buckets    []frameID
	active     int      // buckets
	maxScanned int      // pages
	ghosts     []uint32 // tags of spent pages that were evicted, in the bucket of each
	coin       rand.PCG
	count      [classes]int
	capacity   int
	evictions  uint32
	end        frameID // frames from here on take no memory
}

func (s *shard) init(number, maxPages, maxScanned int) error {
	s.number, s.active, s.maxScanned, s.end = number, 1, maxScanned, frameID(classes)
	var errs [3]error
	s.frames, errs[0] = offheap.Make[frame](maxPages + int(classes))
	s.buckets, errs[1] = offheap.Make[frameID](maxPages + 1)
	s.ghosts, errs[2] = offheap.Make[uint32](maxPages + 1)
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	for head := range frameID(classes) {
		s.frames[head] = frame{prev: head, next: head}
	}
	return nil
}

func (s *shard) free() {
	offheap.Free(s.frames)
	offheap.Free(s.buckets)
	offheap.Free(s.ghosts)
}

// shrinkStep is how many pages resize drops in one hold of the lock.
const shrinkStep = 512

// resize takes the lock itself, and returns the end of the frames that it found in use.
func (s *shard) resize(pages int) (was frameID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.capacity, was = pages, s.end
	for int(s.end) > s.capacity+int(classes) {
		s.end--
		s.evict(s.end)
		if s.unlink(s.end); s.end%shrinkStep == 0 {
			s.mu.Unlock()
			s.mu.Lock()
		}
	}
	return was
}

func (k Key) hash() uint64 { return uint64(k) * 0x9e3779b97f4a7c15 }
func (k Key) tag() uint32  { return uint32(k.hash()) | 1 }

// spread has the hash's best bits, which are its highest, as its lowest.
func (k Key) spread() uint64 { return bits.Reverse64(k.hash()) }

func (s *shard) bucket(k Key) uint64 {
	half := uint64(1) << (bits.Len(uint(s.active)) - 1)
	b := k.spread() & (2*half - 1)
	if b >= uint64(s.active) {
		b -= half
	}
	return b
}

// addBucket splits the one whose turn it is.
func (s *shard) addBucket() {
	split := &s.buckets[s.active-1<<(bits.Len(uint(s.active))-1)]
	id := *split
	for *split, s.active = 0, s.active+1; id != 0; {
		f := &s.frames[id]
		bucket, next := &s.buckets[s.bucket(f.key)], f.chain
		f.chain, *bucket, id = *bucket, id, next
	}
}

// ghost is where a page is remembered. There are about as many places as the
// capacity has pages, so a scan of much more than that is forgotten in time.
func (s *shard) ghost(k Key) *uint32 { return &s.ghosts[k.hash()>>32*uint64(s.capacity)>>32] }

func (s *shard) find(k Key) frameID {
	id := s.buckets[s.bucket(k)]
	for id != 0 && s.frames[id].key != k {
		id = s.frames[id].chain
	}
	return id
}

func (s *shard) unlink(id frameID) {
	f := &s.frames[id]
	s.frames[f.prev].next, s.frames[f.next].prev = f.next, f.prev
	s.count[f.class]--
}

// push makes a frame the youngest of a queue.
func (s *shard) push(id frameID, to class) {
	f, head := &s.frames[id], &s.frames[to]
	f.class, f.handed, f.prev, f.next = to, 0, head.prev, frameID(to)
	s.frames[head.prev].next, head.prev = id, id
	s.count[to]++
}

func (s *shard) move(id frameID, to class) {
	s.unlink(id)
	s.push(id, to)
}

func (s *shard) evict(id frameID) {
	f := &s.frames[id]
	if f.class == unused {
		return
	}
	link := &s.buckets[s.bucket(f.key)]
	for *link != id {
		link = &s.frames[*link].chain
	}
	*link = f.chain
	s.move(id, unused)
}

// olderUsed returns spent or scanned, whichever has the older first page.
func (s *shard) olderUsed() class {
	age := func(c class) uint32 { return s.evictions - s.frames[s.frames[c].next].born }
	if s.count[scanned] == 0 || s.count[spent] > 0 && age(spent) > age(scanned) {
		return spent
	}
	return scanned
}

// vacate returns an unused frame.
func (s *shard) vacate(wanted bool) frameID {
	if s.count[unused] > 0 {
		return s.frames[unused].next
	}
	if int(s.end) < s.capacity+int(classes) && s.count[scanned] <= s.maxScanned {
		if s.end++; s.active < int(s.end)-int(classes) {
			s.addBucket()
		}
		s.push(s.end-1, unused)
		return s.end - 1
	}
	// A few spent pages stay, for guests that read alike and keep nothing, as
	// firmware does. Read-ahead may grow to half; demand takes that back to an eighth.
	aheadShare := s.capacity / 8
	if !wanted {
		aheadShare = s.capacity / 2
	}
	from, used := kept, s.olderUsed()
	switch {
	case s.count[scanned] > s.maxScanned:
		from = scanned
	case s.count[spent]+s.count[scanned] > s.capacity/16:
		from = used
	case s.count[ahead] > aheadShare || s.count[kept] == 0 && s.count[ahead] > 0:
		from = ahead
	case s.count[kept] == 0:
		from = used
	}
	id := s.frames[from].next
	if f := &s.frames[id]; !f.unasked {
		// Two pages that share a place must not push each other out every time.
		if ghost := s.ghost(f.key); *ghost == 0 || s.coin.Uint64()&1 == 0 {
			*ghost = f.key.tag()
		}
	}
	s.evict(id)
	s.evictions++
	s.crowded.Store(s.count[kept] > 0)
	return id
}

// insert returns the frame for a page, or zero if there are none.
func (s *shard) insert(k Key, wanted bool) frameID {
	id := s.find(k)
	if id == 0 && s.capacity > 0 {
		id = s.vacate(wanted)
		bucket, f := &s.buckets[s.bucket(k)], &s.frames[id]
		f.key, f.chain, f.unasked, f.born, *bucket = k, *bucket, true, s.evictions, id
		s.move(id, ahead)
	}
	return id
}

// hand notes that a reader whom no guest could help gets part of a page.
func (s *shard) hand(id frameID, bytes int, use Use) {
	f := &s.frames[id]
	again := f.class != ahead
	if ghost := s.ghost(f.key); f.unasked && *ghost == f.key.tag() {
		again, *ghost = true, 0
	}
	if f.unasked = false; again {
		s.move(id, kept)
	} else {
		s.spend(id, bytes, use)
	}
}

func (s *shard) spend(id frameID, bytes int, use Use) {
	f := &s.frames[id]
	if f.handed += uint16(min(bytes, core.BlockSize)); f.handed >= core.BlockSize {
		s.move(id, class(use))
	}
}
