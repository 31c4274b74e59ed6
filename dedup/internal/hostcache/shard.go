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

	mu        lock.Mutex // guards the rest, and what is in frames
	buckets   []frameID
	ghosts    []uint32 // tags of spent pages that were evicted, in the bucket of each
	shift     int
	coin      rand.PCG
	count     [classes]int
	capacity  int
	evictions uint32
	end       frameID // frames from here on take no memory
}

func (s *shard) init(number, maxPages int) error {
	order := bits.Len(uint(maxPages))
	s.number, s.shift, s.end = number, 64-order, frameID(classes)
	var errs [3]error
	s.frames, errs[0] = offheap.Make[frame](maxPages + int(classes))
	s.buckets, errs[1] = offheap.Make[frameID](1 << order)
	s.ghosts, errs[2] = offheap.Make[uint32](1 << order)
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

func (s *shard) bucket(k Key) uint64 { return k.hash() >> s.shift }

// ghost is where a page is remembered. There are about as many places as the
// capacity has pages, so a scan of much more than that is forgotten in time.
func (s *shard) ghost(k Key) *uint32 { return &s.ghosts[s.bucket(k)%uint64(max(s.capacity, 1))] }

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

// vacate returns an unused frame.
func (s *shard) vacate(wanted bool) frameID {
	if s.count[unused] > 0 {
		return s.frames[unused].next
	}
	if int(s.end) < s.capacity+int(classes) {
		s.end++
		s.push(s.end-1, unused)
		return s.end - 1
	}
	// A few spent pages stay, for guests that read alike and keep nothing, as
	// firmware does. Read-ahead may grow to half; demand takes that back to an eighth.
	aheadShare := s.capacity / 8
	if !wanted {
		aheadShare = s.capacity / 2
	}
	from := kept
	switch {
	case s.count[spent] > s.capacity/16:
		from = spent
	case s.count[ahead] > aheadShare || s.count[kept] == 0 && s.count[ahead] > 0:
		from = ahead
	case s.count[kept] == 0:
		from = spent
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
func (s *shard) hand(id frameID, bytes int) {
	f := &s.frames[id]
	again := f.class != ahead
	if ghost := s.ghost(f.key); f.unasked && *ghost == f.key.tag() {
		again, *ghost = true, 0
	}
	if f.unasked = false; again {
		s.move(id, kept)
	} else {
		s.spend(id, bytes)
	}
}

func (s *shard) spend(id frameID, bytes int) {
	f := &s.frames[id]
	if f.handed += uint16(min(bytes, core.BlockSize)); f.handed >= core.BlockSize {
		s.move(id, spent)
	}
}
