// Package hostcache keeps pages of the data device in memory, as they are on
// the disk: compressed blocks stay compressed.
//
// It is only advice. A page may be stale, or change while it is copied, so the
// reader must verify what it gets, and Drop a page that fails. In return nothing
// needs to invalidate it, and no copy is made under its lock.
//
// It is for what no guest holds. A page is in one of three queues:
//
//	ahead   read for a neighbour's sake, and not all asked for yet
//	spent   handed to a guest, which now has it; the first to go
//	kept    needed again after that, so guests do not keep it
//
// A scan passes through ahead and spent, and leaves kept alone.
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

// PageMemory is what a page of the capacity costs.
const PageMemory = core.BlockSize + 48

// Key names a page. Pages that were read for a private volume are its alone.
type Key uint64

// KeyOf returns the key of a page. The owner is zero for all other volumes.
func KeyOf(b core.PBN, owner core.VolumeID) Key { return Key(owner)<<core.NumberBits | Key(b) }

type class uint8

const (
	unused class = iota
	ahead
	spent
	kept
	classes
)

// frameID indexes Cache.frames. The first few are the heads of the queues.
type frameID uint32

type frame struct {
	key        Key
	chain      frameID // next in its bucket; zero ends it
	prev, next frameID // in its queue
	born       uint32  // Cache.evictions when it came
	handed     uint16  // bytes that guests have got since it joined the queue
	class      class
	unasked    bool // nobody has asked for any of it
}

// Cache is safe for concurrent use.
type Cache struct {
	pages  [][core.BlockSize]byte
	frames []frame
	// crowded says that a page had to go for another, and that some are kept.
	crowded atomic.Bool

	mu        lock.Mutex
	buckets   []frameID
	ghosts    []uint32 // tags of spent pages that were evicted, in the bucket of each
	shift     int
	coin      rand.PCG
	count     [classes]int
	capacity  int
	evictions uint32
	end       frameID // frames from here on take no memory
}

// New returns a cache with no capacity, which can grow to this many pages.
func New(maxPages int) (*Cache, error) {
	order := bits.Len(uint(maxPages))
	c := &Cache{shift: 64 - order, end: frameID(classes)}
	var errs [4]error
	c.pages, errs[0] = offheap.Make[[core.BlockSize]byte](maxPages + int(classes))
	c.frames, errs[1] = offheap.Make[frame](maxPages + int(classes))
	c.buckets, errs[2] = offheap.Make[frameID](1 << order)
	c.ghosts, errs[3] = offheap.Make[uint32](1 << order)
	if err := errors.Join(errs[:]...); err != nil {
		c.Free()
		return nil, err
	}
	offheap.PreferHugePages(c.pages)
	for head := range frameID(classes) {
		c.frames[head] = frame{prev: head, next: head}
	}
	return c, nil
}

// Free releases the memory.
func (c *Cache) Free() {
	offheap.Free(c.pages)
	offheap.Free(c.frames)
	offheap.Free(c.buckets)
	offheap.Free(c.ghosts)
}

// Size returns the capacity, and the pages that are cached.
func (c *Cache) Size() (capacity, used int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.capacity, c.count[ahead] + c.count[spent] + c.count[kept]
}

// shrinkStep is how many pages Resize drops in one hold of the lock.
const shrinkStep = 512

// Resize sets the capacity. One call runs at a time. Shrinking drops the pages
// at the end of the memory, whatever they hold, and gives that back.
func (c *Cache) Resize(pages int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.capacity = min(max(pages, 0), len(c.frames)-int(classes))
	was := c.end
	for int(c.end) > c.capacity+int(classes) {
		c.end--
		c.evict(c.end)
		if c.unlink(c.end); c.end%shrinkStep == 0 {
			c.mu.Unlock()
			c.mu.Lock()
		}
	}
	if end := c.end; end < was {
		c.mu.Unlock()
		offheap.Clear(c.pages[end:was])
		c.mu.Lock()
	}
}

func (k Key) hash() uint64 { return uint64(k) * 0x9e3779b97f4a7c15 }
func (k Key) tag() uint32  { return uint32(k.hash()) | 1 }

func (c *Cache) bucket(k Key) uint64 { return k.hash() >> c.shift }

// ghost is where a page is remembered. There are about as many places as the
// capacity has pages, so a scan of much more than that is forgotten in time.
func (c *Cache) ghost(k Key) *uint32 { return &c.ghosts[c.bucket(k)%uint64(max(c.capacity, 1))] }

func (c *Cache) find(k Key) frameID {
	id := c.buckets[c.bucket(k)]
	for id != 0 && c.frames[id].key != k {
		id = c.frames[id].chain
	}
	return id
}

func (c *Cache) unlink(id frameID) {
	f := &c.frames[id]
	c.frames[f.prev].next, c.frames[f.next].prev = f.next, f.prev
	c.count[f.class]--
}

// push makes a frame the youngest of a queue.
func (c *Cache) push(id frameID, to class) {
	f, head := &c.frames[id], &c.frames[to]
	f.class, f.handed, f.prev, f.next = to, 0, head.prev, frameID(to)
	c.frames[head.prev].next, head.prev = id, id
	c.count[to]++
}

func (c *Cache) move(id frameID, to class) {
	c.unlink(id)
	c.push(id, to)
}

func (c *Cache) evict(id frameID) {
	f := &c.frames[id]
	if f.class == unused {
		return
	}
	link := &c.buckets[c.bucket(f.key)]
	for *link != id {
		link = &c.frames[*link].chain
	}
	*link = f.chain
	c.move(id, unused)
}

// vacate returns an unused frame.
func (c *Cache) vacate(wanted bool) frameID {
	if c.count[unused] > 0 {
		return c.frames[unused].next
	}
	if int(c.end) < c.capacity+int(classes) {
		c.end++
		c.push(c.end-1, unused)
		return c.end - 1
	}
	// A few spent pages stay, for guests that read alike and keep nothing, as
	// firmware does. Read-ahead may grow to half; demand takes that back to an eighth.
	aheadShare := c.capacity / 8
	if !wanted {
		aheadShare = c.capacity / 2
	}
	from := kept
	switch {
	case c.count[spent] > c.capacity/16:
		from = spent
	case c.count[ahead] > aheadShare || c.count[kept] == 0 && c.count[ahead] > 0:
		from = ahead
	case c.count[kept] == 0:
		from = spent
	}
	id := c.frames[from].next
	if f := &c.frames[id]; !f.unasked {
		// Two pages that share a place must not push each other out every time.
		if ghost := c.ghost(f.key); *ghost == 0 || c.coin.Uint64()&1 == 0 {
			*ghost = f.key.tag()
		}
	}
	c.evict(id)
	c.evictions++
	c.crowded.Store(c.count[kept] > 0)
	return id
}

// Insert adds a page that was read from the disk. It is wanted if Hand follows.
func (c *Cache) Insert(k Key, page []byte, wanted bool) {
	c.mu.Lock()
	id := c.find(k)
	switch {
	case c.capacity == 0:
		c.mu.Unlock()
		return
	case id == 0:
		id = c.vacate(wanted)
		bucket := &c.buckets[c.bucket(k)]
		f := &c.frames[id]
		f.key, f.chain, f.unasked, f.born, *bucket = k, *bucket, true, c.evictions, id
		c.move(id, ahead)
	}
	c.mu.Unlock()
	copy(c.pages[id][:], page)
}

// hand notes that a reader whom no guest could help gets part of a page.
func (c *Cache) hand(id frameID, bytes int) {
	f := &c.frames[id]
	again := f.class != ahead
	if ghost := c.ghost(f.key); f.unasked && *ghost == f.key.tag() {
		again, *ghost = true, 0
	}
	if f.unasked = false; again {
		c.move(id, kept)
	} else {
		c.spend(id, bytes)
	}
}

func (c *Cache) spend(id frameID, bytes int) {
	f := &c.frames[id]
	if f.handed += uint16(min(bytes, core.BlockSize)); f.handed >= core.BlockSize {
		c.move(id, spent)
	}
}

// A Hit says whether the bytes of a location were there.
type Hit uint8

// The results of Read.
const (
	Miss     Hit = iota
	HitAgain     // of a page that was asked for before
	HitLate      // of one that was not, long after it was read ahead
	HitAhead     // soon after
)

// recent is how many pages may have been evicted before a first use stops showing
// that read-ahead pays. Later, the page that had to go for it was as likely a hit.
func (c *Cache) recent() uint32 { return uint32(c.capacity/16 + 512) }

// Read copies the bytes of a location to the start of stored, for a reader whom
// no guest could help.
func (c *Cache) Read(at core.Location, owner core.VolumeID, stored []byte) Hit {
	return c.read(at, owner, stored, true)
}

// Peek is Read for the pool's own use, which changes nothing.
func (c *Cache) Peek(at core.Location, owner core.VolumeID, stored []byte) bool {
	return c.read(at, owner, stored, false) != Miss
}

// Hand is Read for a reader that has the bytes already.
func (c *Cache) Hand(at core.Location, owner core.VolumeID) {
	c.each(at, owner, func(id frameID, b core.PBN) { c.hand(id, share(at, b)) })
}

func (c *Cache) read(at core.Location, owner core.VolumeID, stored []byte, hand bool) Hit {
	var ids [2]frameID
	pages, hit := ids[:at.End()-at.PBN()], HitAgain
	c.mu.Lock()
	for i := range pages {
		if pages[i] = c.find(KeyOf(at.PBN()+core.PBN(i), owner)); pages[i] == 0 {
			c.mu.Unlock()
			return Miss
		}
	}
	for i, id := range pages {
		if f := &c.frames[id]; f.unasked && c.evictions-f.born < c.recent() {
			hit = HitAhead
		} else if f.unasked {
			hit = max(hit, HitLate)
		}
		if hand {
			c.hand(id, share(at, at.PBN()+core.PBN(i)))
		}
	}
	c.mu.Unlock()
	n := copy(stored[:at.Length()], c.pages[pages[0]][at.Offset()%core.BlockSize:])
	if len(pages) > 1 {
		copy(stored[n:at.Length()], c.pages[pages[1]][:])
	}
	return hit
}

// share returns how many bytes of a location lie in a page.
func share(at core.Location, b core.PBN) int {
	return int(max(min(at.Offset()+int64(at.Length()), (b+1).Offset())-max(at.Offset(), b.Offset()), 0))
}

// Lent notes that a guest holds a block, so that the host's copy goes first.
func (c *Cache) Lent(at core.Location, owner core.VolumeID) {
	if !c.crowded.Load() {
		return
	}
	c.each(at, owner, func(id frameID, b core.PBN) {
		if c.frames[id].class != spent {
			c.spend(id, share(at, b))
		}
	})
}

// Drop forgets the pages of a location.
func (c *Cache) Drop(at core.Location, owner core.VolumeID) {
	c.each(at, owner, func(id frameID, _ core.PBN) { c.evict(id) })
}

// Has reports whether all pages of a location are there.
func (c *Cache) Has(at core.Location, owner core.VolumeID) bool {
	missing := at.End() - at.PBN()
	c.each(at, owner, func(frameID, core.PBN) { missing-- })
	return missing == 0
}

func (c *Cache) each(at core.Location, owner core.VolumeID, visit func(frameID, core.PBN)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for b := at.PBN(); b < at.End(); b++ {
		if id := c.find(KeyOf(b, owner)); id != 0 {
			visit(id, b)
		}
	}
}
