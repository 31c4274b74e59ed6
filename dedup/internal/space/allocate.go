package space

import (
	"fmt"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// The obstacles of an allocation, beside the pager's.
const (
	// ErrGrow: call Host.Grow, and if that fails, Scavenge.
	ErrGrow = core.Obstacle("space from the host")
	// ErrHeld: every free block is held, for a sync, a write under way or a Pause.
	ErrHeld = core.Obstacle("a free block")
)

const (
	// scatterAllowance is the free space, in blocks, that may lie scattered in
	// even the smallest pool before writes go back to fill it.
	scatterAllowance = 16 << 20 / core.BlockSize
	// minSpare blocks are taken from the host before they are needed, so that
	// overwrites go on when someone else fills its filesystem.
	minSpare = 2 * ExtentBlocks
	// maxTails bounds the half-used extents that are remembered.
	maxTails = 256
)

// Cursor is one writer's supply of blocks. It takes an extent at a time, so
// that writers do not interleave and random writes become sequential ones.
type Cursor struct {
	extent extentID
	blocks blockMask // held for this cursor
}

func (c *Cursor) take() core.PBN {
	for i, w := range c.blocks {
		if w != 0 {
			c.blocks[i] &= w - 1
			return c.extent.first() + core.PBN(i*64+bits.TrailingZeros64(w))
		}
	}
	return 0
}

type allocator struct {
	sweep   extentID // where the search for scattered blocks goes on
	cursors map[*Cursor]struct{}
	tails   []extentID // that cursors left unfinished, the latest last
	avoided core.Bitset
}

// Layout says how much it matters that a writer's blocks lie together.
type Layout uint8

// The layouts, by how long they are spared scattered blocks.
const (
	Random     Layout = iota
	Sequential        // until as much is scattered as is used
	Whole             // for as long as there is anything else
	InGaps            // not at all: it is emptying other extents
)

// Allocate returns a held block, for Occupy or GiveBack.
func (s *Space) Allocate(c *Cursor, layout Layout) (core.PBN, error) {
	if s.paused {
		return 0, ErrHeld
	}
	if c.blocks.empty() {
		if err := s.refill(c, layout); err != nil {
			return 0, err
		}
	}
	return c.take(), nil
}

// GiveBack returns a block that was allocated and not used.
func (s *Space) GiveBack(b core.PBN) { s.unholdWord(bitOf(b)) }

// Retire returns a cursor's unused blocks. The next writer goes on with them.
func (s *Space) Retire(c *Cursor) {
	if c.blocks != (blockMask{}) {
		s.unhold(c.extent, c.blocks)
		s.tails = append(s.tails[max(len(s.tails)+1-maxTails, 0):], c.extent)
	}
	*c = Cursor{extent: c.extent}
	delete(s.cursors, c)
}

// refill prefers, in order: an extent that another cursor began, an empty one
// that the host has already given, scattered blocks if there are too many, more
// space from the host, anything.
func (s *Space) refill(c *Cursor, layout Layout) error {
	if layout == InGaps {
		if found, err := s.takeScattered(c, withBlock, true); found || err != nil {
			return err
		}
		return errNoBlock
	}
	for i, e := range slices.Backward(s.tails) {
		if layout == Whole && e != c.extent { // it goes on only with its own
			continue
		}
		m, err := s.available(e)
		if core.IsObstacle(err) {
			return err
		}
		if s.tails = slices.Delete(s.tails, i, i+1); m != (blockMask{}) && s.regions[e.region()].backed&e.bit() != 0 {
			s.assign(c, e, m)
			return nil
		}
	}
	if e := s.emptyExtent(c.extent); e != 0 {
		s.assign(c, e, fullMask)
		return nil
	}
	tolerated := s.used / 2
	if layout == Sequential {
		tolerated = s.used
	}
	if s.spare() > tolerated+scatterAllowance && layout != Whole {
		if found, err := s.takeScattered(c, withQuarter, false); found || err != nil {
			return err
		}
	}
	if s.backed < int64(s.limit-1) {
		return ErrGrow
	}
	return s.Scavenge(c)
}

// Scavenge fills a cursor with any free blocks, be they another cursor's.
func (s *Space) Scavenge(c *Cursor) error {
	if c.blocks != (blockMask{}) {
		return nil
	}
	if s.spare() <= 0 {
		for other := range s.cursors {
			s.Retire(other)
		}
		s.tails = nil // in the order of a map, which would not repeat
	}
	for _, roomy := range [...]class{withExtent, withQuarter, withBlock} {
		if s.spare() < freeBlocks[roomy] {
			continue
		}
		if found, err := s.takeScattered(c, roomy, false); found || err != nil {
			return err
		}
	}
	if s.heldBlocks > 0 && s.spare() <= 0 {
		return ErrHeld
	}
	return errNoBlock
}

var errNoBlock = fmt.Errorf("%w: the data has no free block, and cannot grow", core.ErrNoSpace)

func (s *Space) assign(c *Cursor, e extentID, m blockMask) {
	s.touch(e, false)
	s.hold(e, m)
	*c = Cursor{e, m}
	s.cursors[c] = struct{}{}
}

// emptyExtent returns one that the host has given and the pool can spare, or zero.
func (s *Space) emptyExtent(from extentID) extentID {
	if s.spare() < minSpare {
		return 0
	}
	for e := range s.search(from, withEmpty) {
		if !s.isHeld(e) {
			return e
		}
	}
	return 0
}

// takeScattered gives c the next extent that alone has the free blocks of a class available.
func (s *Space) takeScattered(c *Cursor, roomy class, inGaps bool) (found bool, err error) {
	for e := range s.search(s.sweep, roomy) {
		if inGaps && (s.avoided.Has(uint64(e)) || s.regions[e.region()].occupied&e.bit() == 0) {
			continue
		}
		// A region whose page is damaged offers nothing.
		m, err := s.available(e)
		if core.IsObstacle(err) {
			s.sweep = e
			return false, err
		}
		if m.count() >= freeBlocks[roomy] {
			s.sweep = e + 1
			s.assign(c, e, m)
			return true, nil
		}
	}
	return false, nil
}
