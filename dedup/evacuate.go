package dedup

import (
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// Moving blocks out of an extent takes a pass over the whole block table, since
// nothing leads from a place to its block. So it is done for many at a time.

// makeRoom empties extents for a batch that is to be laid out in order, if the
// pool is too full to have any. Their blocks go into the gaps of the others.
func (c *compaction) makeRoom(b *batch) error {
	m := c.pool.meta
	var needed int64
	for _, move := range b.moves {
		for _, block := range move.blocks {
			if !move.ifSmaller {
				needed += int64(block.Location.Length())
			}
		}
	}
	needed = core.CeilDiv(needed, BlockSize)
	if err := m.Host.Measure(); err != nil || needed == 0 {
		return err
	}
	m.Mu.Lock()
	lacking := needed + space.ExtentBlocks - m.Space.WholeBlocks()
	gaps := m.Space.Capacity() - m.Space.Used() - m.Space.WholeBlocks()
	m.Mu.Unlock()
	if lacking <= 0 {
		return nil
	}
	// Blocks in limbo would count as used, and keep their extents from being empty.
	if err := m.Settle(); err != nil {
		return err
	}
	moved, err := c.evacuate(space.ExtentBlocks-2, min(lacking+space.ExtentBlocks, gaps), space.InGaps)
	if errors.Is(err, ErrNoSpace) {
		err = nil // the batch takes what there is
	}
	if moved > 0 && err == nil {
		err = errors.Join(m.Settle(), c.refresh(b))
	}
	return err
}

// refresh looks up the blocks of a batch again.
func (c *compaction) refresh(b *batch) error {
	m := c.pool.meta
	for _, move := range b.moves {
		for i := range move.blocks {
			block := &move.blocks[i]
			err := m.Do(func() error {
				now, err := m.Blocks.Get(block.ID)
				if now.Fingerprint == block.Fingerprint && now.Location.PBN() != 0 {
					*block = now
				}
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// gather moves the blocks of half-empty extents together, so that the host gets
// those back.
func (c *compaction) gather() error {
	for {
		if err := c.pool.meta.Settle(); err != nil {
			return err
		}
		c.pool.compactor.turn.Lock()
		extents, err := c.evacuate(space.ExtentBlocks/2, maxBatch, space.Whole)
		c.pool.compactor.turn.Unlock()
		if err != nil || extents == 0 {
			return err
		}
	}
}

// evacuate empties the emptiest extents that have at most atMost blocks in use,
// up to a number of blocks, and returns how many it took. It requires the turn.
func (c *compaction) evacuate(atMost, room int64, layout space.Layout) (int, error) {
	m, b := c.pool.meta, c.newBatch()
	extents, err := c.sparseExtents(atMost, room)
	// Two or three cannot be sure to end as fewer.
	if err != nil || len(extents) == 0 || layout == space.Whole && len(extents) < 4 {
		return 0, err
	}
	m.Mu.Lock()
	m.Space.Shun(extents)
	m.Mu.Unlock()
	before := c.report.Blocks
	for next, more := blocks.FirstID, true; more; {
		var found []blocks.Block
		if found, next, more, err = c.blocksIn(extents, next, b.limit); err != nil {
			return 0, err
		}
		slices.SortFunc(found, func(a, b blocks.Block) int { return int(a.Location.Offset() - b.Location.Offset()) })
		b = c.newBatch()
		if b.layout = layout; len(found) > 0 {
			b.add(move{blocks: found})
			if err := c.carryOut(b); err != nil {
				return 0, err
			}
		}
	}
	if c.report.Blocks == before {
		return 0, nil
	}
	return len(extents), nil
}

// sparseExtents takes the emptiest, until emptying them gains about this much room.
func (c *compaction) sparseExtents(atMost, room int64) (extents []space.Extent, err error) {
	m := c.pool.meta
	for region, more := 0, true; more && err == nil; region++ {
		err = m.Do(func() error {
			if more = region < m.Space.Regions(); !more {
				return nil
			}
			found, err := m.Space.Sparse(region, atMost)
			if extents = append(extents, found...); int64(len(extents)) > 4*room/space.ExtentBlocks {
				extents = space.Emptiest(extents, int(room/space.ExtentBlocks))
			}
			return err
		})
	}
	return space.Emptiest(extents, int(room/space.ExtentBlocks)), err
}

// blocksIn searches the table from an ID on, for about limit blocks that lie in
// the extents, which are in the order of the device.
func (c *compaction) blocksIn(extents []space.Extent, from core.BlockID, limit int) (found []blocks.Block, next core.BlockID, more bool, err error) {
	m := c.pool.meta
	for next, more = from, true; more && len(found) < limit && err == nil; {
		err = m.Do(func() error {
			for end := next + blocks.PerPage; next < end; next++ {
				b, err := m.Blocks.Get(next)
				if core.IsObstacle(err) {
					return err
				}
				_, inside := slices.BinarySearchFunc(extents, b.Location.PBN()&^(space.ExtentBlocks-1),
					func(e space.Extent, first core.PBN) int { return int(e.First) - int(first) })
				if inside && b.Flags&blocks.Damaged == 0 {
					found = append(found, b)
				}
			}
			more = next < m.Blocks.End()
			return nil
		})
		if err == nil && next/blocks.PerPage%256 == 0 {
			err = c.yield()
		}
	}
	return found, next, more, err
}
