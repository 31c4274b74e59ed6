// Package hostcache keeps pages of the data device in memory, as they are on
// the disk: compressed blocks stay compressed.
//
// It is only advice. A page may be stale, or change while it is copied, so the
// reader must verify what it gets, and Drop a page that fails. In return nothing
// needs to invalidate it, and no copy is made under its lock.
//
// It is for what no guest holds. A page is in one of four queues:
//
//	ahead    read for a neighbour's sake, and not all asked for yet
//	spent    handed to a guest, which now has it; among the first to go
//	scanned  the same for a long run of reads; the cache grows only so far for these
//	kept     needed again after that, so guests do not keep it
//
// A scan leaves kept alone.
package hostcache

import (
	"errors"
	"math/bits"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/offheap"
)

// PageMemory is what a page of the capacity costs.
const PageMemory = core.BlockSize + 48

// Key names a page. Pages that were read for a private volume are its alone.
type Key uint64

// KeyOf returns the key of a page. The owner is zero for all other volumes.
func KeyOf(b core.PBN, owner core.VolumeID) Key { return Key(owner)<<core.NumberBits | Key(b) }

// A cache has up to maxShards, so that volumes rarely wait for each other, and
// fewer if those would be too small to even out.
const (
	maxShards     = 64
	minShardPages = 2048
)

// maxScanned is the pages, 512 MiB, beyond which the cache takes no more memory for
// what has only been scanned once.
const maxScanned = 1 << 17

// A Use says how a reader needs a page.
type Use class

// The uses.
const (
	Plain = Use(spent)
	Scan  = Use(scanned) // it is not likely to be read again soon
	peek  = Use(unused)
)

// Cache is safe for concurrent use.
type Cache struct {
	shards []shard // a power of two
	// pages has the shards' in turn, so that it fills from the front.
	pages    [][core.BlockSize]byte
	capacity atomic.Int64
}

// New returns a cache with no capacity, which can grow to this many pages.
func New(maxPages int) (*Cache, error) {
	c := &Cache{shards: make([]shard, min(1<<bits.Len(uint(maxPages/minShardPages/2)), maxShards))}
	each := maxPages / len(c.shards)
	var err error
	c.pages, err = offheap.Make[[core.BlockSize]byte](each * len(c.shards))
	for i := range c.shards {
		err = errors.Join(err, c.shards[i].init(i, each, maxScanned/len(c.shards)))
	}
	if err != nil {
		c.Free()
		return nil, err
	}
	offheap.PreferHugePages(c.pages)
	return c, nil
}

// Free releases the memory.
func (c *Cache) Free() {
	offheap.Free(c.pages)
	for i := range c.shards {
		c.shards[i].free()
	}
}

// shardOf deals each run of pages out evenly, from a shard that it picks by chance.
func (c *Cache) shardOf(k Key) *shard {
	n := uint64(len(c.shards))
	return &c.shards[(uint64(k)+Key(uint64(k)>>bits.TrailingZeros64(n)).hash()>>58)&(n-1)]
}

func (c *Cache) firstPage(id frameID) int { return int(id-frameID(classes)) * len(c.shards) }

func (c *Cache) page(s *shard, id frameID) []byte { return c.pages[c.firstPage(id)+s.number][:] }

// Size returns the capacity, and the pages that are cached.
func (c *Cache) Size() (capacity, used int) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		capacity, used = capacity+s.capacity, used+s.count[ahead]+s.count[spent]+s.count[scanned]+s.count[kept]
		s.mu.Unlock()
	}
	return capacity, used
}

// RoomAhead is how many pages that are read ahead can wait for their use.
func (c *Cache) RoomAhead() int { return int(c.capacity.Load() / 2) }

// Resize sets the capacity. One call runs at a time. Shrinking drops the pages
// at the end of the memory, whatever they hold, and gives that back.
func (c *Cache) Resize(pages int) {
	each, was := min(max(pages, 0), len(c.pages))/len(c.shards), 0
	c.capacity.Store(int64(each * len(c.shards)))
	for i := range c.shards {
		was = max(was, c.firstPage(c.shards[i].resize(each)))
	}
	if end := each * len(c.shards); end < was {
		offheap.Clear(c.pages[end:was])
	}
}

// Insert adds a page that was read from the disk. It is wanted if Hand follows.
func (c *Cache) Insert(k Key, page []byte, wanted bool) {
	s := c.shardOf(k)
	s.mu.Lock()
	id := s.insert(k, wanted)
	s.mu.Unlock()
	if id != 0 {
		copy(c.page(s, id), page)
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
func (c *Cache) recent(s *shard) uint32 { return uint32(s.capacity/16 + 512/len(c.shards)) }

// Read copies the bytes of a location to the start of stored, for a reader whom
// no guest could help.
func (c *Cache) Read(at core.Location, owner core.VolumeID, stored []byte, use Use) Hit {
	if at.End()-at.PBN() > 1 && !c.Has(at, owner) { // a miss must change nothing
		return Miss
	}
	var found [2][]byte
	pages, hit := found[:0], HitAgain
	c.each(at, owner, func(s *shard, id frameID, b core.PBN) {
		if f := &s.frames[id]; f.unasked && s.evictions-f.born < c.recent(s) {
			hit = HitAhead
		} else if f.unasked {
			hit = max(hit, HitLate)
		}
		if pages = append(pages, c.page(s, id)); use != peek {
			s.hand(id, share(at, b), use)
		}
	})
	if len(pages) < int(at.End()-at.PBN()) {
		return Miss
	}
	n := copy(stored[:at.Length()], pages[0][at.Offset()%core.BlockSize:])
	if len(pages) > 1 {
		copy(stored[n:at.Length()], pages[1])
	}
	return hit
}

// Peek is Read for the pool's own use, which changes nothing.
func (c *Cache) Peek(at core.Location, owner core.VolumeID, stored []byte) bool {
	return c.Read(at, owner, stored, peek) != Miss
}

// Hand is Read for a reader that has the bytes already.
func (c *Cache) Hand(at core.Location, owner core.VolumeID, use Use) {
	c.each(at, owner, func(s *shard, id frameID, b core.PBN) { s.hand(id, share(at, b), use) })
}

// share returns how many bytes of a location lie in a page.
func share(at core.Location, b core.PBN) int {
	return int(max(min(at.Offset()+int64(at.Length()), (b+1).Offset())-max(at.Offset(), b.Offset()), 0))
}

// Lent notes that a guest holds a block, so that the host's copy goes first.
func (c *Cache) Lent(at core.Location, owner core.VolumeID) {
	if !c.shardOf(KeyOf(at.PBN(), owner)).crowded.Load() {
		return
	}
	c.each(at, owner, func(s *shard, id frameID, b core.PBN) {
		if in := s.frames[id].class; in == ahead || in == kept {
			s.spend(id, share(at, b), Plain)
		}
	})
}

// Drop forgets the pages of a location.
func (c *Cache) Drop(at core.Location, owner core.VolumeID) {
	c.each(at, owner, func(s *shard, id frameID, _ core.PBN) { s.evict(id) })
}

// Has reports whether all pages of a location are there.
func (c *Cache) Has(at core.Location, owner core.VolumeID) bool {
	missing := at.End() - at.PBN()
	c.each(at, owner, func(*shard, frameID, core.PBN) { missing-- })
	return missing == 0
}

// each visits the pages of a location that are there, under the lock of each.
func (c *Cache) each(at core.Location, owner core.VolumeID, visit func(*shard, frameID, core.PBN)) {
	for b := at.PBN(); b < at.End(); b++ {
		k := KeyOf(b, owner)
		s := c.shardOf(k)
		s.mu.Lock()
		if id := s.find(k); id != 0 {
			visit(s, id, b)
		}
		s.mu.Unlock()
	}
}
