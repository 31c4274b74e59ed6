package dedup

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"

	"vhost-dedup/dedup/internal/diskio"
)

const (
	// hostReserve is left free on the host's filesystem for metadata.
	hostReserve = 8 << 20
	// scatterAllowance is the free space, in blocks, that may lie scattered in
	// even the smallest pool before writes go back to fill it.
	scatterAllowance = 16 << 20 / BlockSize
)

// cursor is one writer's supply of blocks. It takes an extent at a time, so
// that writers do not interleave and random writes become sequential ones.
type cursor struct {
	extent    extentID
	blocks    blockMask // held for this cursor
	unwritten bool      // the extent is all its own, and fresh from the host
}

func (c *cursor) take() (pbn, bool) {
	for i, w := range c.blocks {
		if w != 0 {
			c.blocks[i] &= w - 1
			return c.extent.first() + pbn(i*64+bits.TrailingZeros64(w)), true
		}
	}
	return 0, false
}

// allocator chooses where new blocks go. It requires Pool.mu.
type allocator struct {
	space     *space
	device    diskio.Device
	limit     extentID // first extent beyond the device
	grows     bool     // the data file is extended on demand
	maxBlocks int64
	writing   int64    // blocks handed out, neither stored nor returned
	sweep     extentID // where the search for scattered blocks goes on
	cursors   map[*cursor]struct{}
	refilled  func() // told of every new extent
}

func newAllocator(s *space, device diskio.Device, capacity, maxData int64) *allocator {
	a := &allocator{
		space: s, device: device, cursors: map[*cursor]struct{}{},
		limit: maxRegions * regionExtents, grows: capacity == 0, maxBlocks: math.MaxInt64,
	}
	if capacity > 0 {
		a.limit = min(a.limit, extentID(capacity/extentBytes))
	}
	if maxData > 0 {
		a.maxBlocks = maxData / BlockSize
	}
	return a
}

// allocate returns a held block. The caller stores it or gives it back, and
// then calls settled. A bulk writer is spared scattered blocks for longer.
func (a *allocator) allocate(c *cursor, bulk bool) (pbn, error) {
	if a.space.used+a.writing >= a.maxBlocks {
		return 0, fmt.Errorf("%w: it has reached its limit of %d bytes; delete or trim volumes, or raise --max-data",
			ErrNoSpace, a.maxBlocks*BlockSize)
	}
	b, ok := c.take()
	if !ok {
		if err := a.refill(c, bulk); err != nil {
			return 0, err
		}
		a.refilled()
		b, _ = c.take()
	}
	a.writing++
	return b, nil
}

func (a *allocator) settled() { a.writing-- }

func (a *allocator) giveBack(b pbn) { a.space.unhold(extentOf(b), maskOf(b)) }

// retire returns a cursor's unused blocks.
func (a *allocator) retire(c *cursor) {
	a.space.unhold(c.extent, c.blocks)
	c.blocks = blockMask{}
	delete(a.cursors, c)
}

// refill prefers, in order: an empty extent that the host has already given,
// scattered blocks if there are too many, more space from the host, anything.
func (a *allocator) refill(c *cursor, bulk bool) error {
	s := a.space
	spare := s.backed*extentBlocks - s.used - s.heldBlocks
	if spare >= extentBlocks {
		if e, ok := a.emptyExtent(c.extent, true); ok {
			return a.assign(c, e, fullMask)
		}
	}
	tolerated := s.used / 2
	if bulk {
		tolerated = s.used
	}
	if spare > tolerated+scatterAllowance {
		if e, m := a.scattered(extentBlocks / 4); e != 0 {
			return a.assign(c, e, m)
		}
	}
	e, err := a.grow()
	if err == nil {
		if err = a.assign(c, e, fullMask); err == nil {
			return nil
		}
	}
	for other := range a.cursors {
		a.retire(other)
	}
	if e, m := a.scattered(1); e != 0 {
		return a.assign(c, e, m)
	}
	return err
}

func (a *allocator) assign(c *cursor, e extentID, m blockMask) error {
	if err := a.reserveMetadata(e); err != nil {
		return err
	}
	r := a.space.touch(e)
	a.space.hold(e, m)
	a.resume(c, cursor{e, m, r.unwritten&e.bit() != 0 && m == fullMask})
	r.unwritten &^= e.bit()
	return nil
}

// resume gives c blocks that are held for it.
func (a *allocator) resume(c *cursor, supply cursor) {
	*c = supply
	a.cursors[c] = struct{}{}
}

func (a *allocator) reserveMetadata(e extentID) error {
	tables := &a.space.pager.tables
	if err := tables[tableSpace].reserve(e.region() + 1); err != nil {
		return err
	}
	return tables[tableBlocks].reserve(ceilDiv(uint64((e + 1).first()), blocksPerPage))
}

// extents yields usable extents that pick selects from their region, starting
// at from and going round once.
func (a *allocator) extents(from extentID, pick func(*region) uint64) iter.Seq[extentID] {
	return func(yield func(extentID) bool) {
		n := uint64(len(a.space.regions))
		if from.region() >= n {
			from = 0
		}
		for step := uint64(0); n > 0 && step <= n; step++ {
			r := (from.region() + step) % n
			mask := pick(&a.space.regions[r])
			switch step {
			case 0:
				mask &^= from.bit() - 1
			case n:
				mask &= from.bit() - 1
			}
			for ; mask != 0; mask &= mask - 1 {
				e := extentID(r*regionExtents) + extentID(bits.TrailingZeros64(mask))
				if e != 0 && e < a.limit && !yield(e) {
					return
				}
			}
		}
	}
}

func (a *allocator) emptyExtent(from extentID, backed bool) (extentID, bool) {
	pick := func(r *region) uint64 { return r.backed &^ r.occupied }
	if !backed {
		pick = func(r *region) uint64 { return ^r.backed &^ r.occupied }
	}
	for e := range a.extents(from, pick) {
		if !a.space.isHeld(e) {
			return e, true
		}
	}
	return 0, false
}

// scattered returns the next extent with this many available blocks, or zero.
func (a *allocator) scattered(atLeast int64) (extentID, blockMask) {
	roomy := func(r *region) uint64 {
		if int64(bits.OnesCount64(r.backed))*extentBlocks-int64(r.used) < atLeast {
			return 0
		}
		return r.backed
	}
	for e := range a.extents(a.sweep, roomy) {
		// A region whose page is damaged offers nothing.
		if m, err := a.space.available(e); err == nil && m.count() >= atLeast {
			a.sweep = e + 1
			return e, m
		}
	}
	return 0, blockMask{}
}

// grow takes a run of extents from the host and returns the first. Direct
// writes into space that the filesystem has yet to allocate are slow.
func (a *allocator) grow() (extentID, error) {
	s := a.space
	first, ok := a.emptyExtent(0, false)
	if !ok {
		first = max(extentID(len(s.regions))*regionExtents, 1)
	}
	if first >= a.limit {
		return 0, fmt.Errorf("%w: the data device has no free block; delete or trim volumes", ErrNoSpace)
	}
	r := s.touch(first)
	want := min(max(s.backed/8, 4), int64(a.limit-first))
	if a.grows {
		room, err := a.device.Room()
		if err != nil {
			return 0, err
		}
		want = min(want, (room-hostReserve)/extentBytes)
	}
	run := min(int64(bits.TrailingZeros64((r.backed|r.occupied)>>(first%regionExtents))), int64(regionExtents-first%regionExtents))
	for n := min(want, run); n > 0; n /= 2 {
		err := a.reserveMetadata(first + extentID(n) - 1)
		if err == nil {
			err = asNoSpace(a.device.Allocate(first.first().offset(), n*extentBytes))
		}
		if errors.Is(err, ErrNoSpace) {
			continue
		}
		if err != nil {
			return 0, err
		}
		for e := first; e < first+extentID(n); e++ {
			s.setBacked(e, true)
			if a.grows {
				r.unwritten |= e.bit()
			}
		}
		return first, nil
	}
	return 0, fmt.Errorf("%w: the host's filesystem has no room; free some, or delete or trim volumes", ErrNoSpace)
}

// freeBlocks returns how many more blocks the pool can store.
func (a *allocator) freeBlocks() int64 {
	s := a.space
	free := int64(a.limit-1)*extentBlocks - s.used
	if a.grows {
		room, _ := a.device.Room() // an unknown room counts as none
		free = min(free, s.backed*extentBlocks-s.used+max(room-hostReserve, 0)/extentBytes*extentBlocks)
	}
	return max(min(free, a.maxBlocks-s.used), 0)
}
