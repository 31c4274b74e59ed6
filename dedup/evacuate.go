package dedup

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// Moving blocks out of an extent takes two passes over the whole block table, since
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
	sparse, err := c.sparse(space.ExtentBytes - 2*BlockSize)
	if err != nil {
		return err
	}
	moved, err := c.evacuate(sparse, int(min(lacking+space.ExtentBlocks, gaps)/space.ExtentBlocks), space.InGaps)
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
// those back, and with them the gaps between compressed blocks.
func (c *compaction) gather() error {
	m := c.pool.meta
	for before := math.MaxInt; ; {
		if err := m.Settle(); err != nil {
			return err
		}
		var moved int64
		c.pool.compactor.turn.Lock()
		sparse, err := c.sparse(space.ExtentBytes / 2)
		// With no empty extent to go to, blocks may only have changed halves.
		if err == nil && len(sparse) < before {
			moved, err = c.gatherSome(sparse)
		}
		c.pool.compactor.turn.Unlock()
		m.Mu.Lock()
		m.Space.Stranded = 0
		m.Mu.Unlock()
		if c.retries(err) {
			continue
		}
		if before, c.halfEmpty = len(sparse), len(sparse); err != nil || moved == 0 {
			return err
		}
	}
}

// gatherSome is one round. Without empty extents to go to, blocks go into the gaps
// of the other half-empty ones.
func (c *compaction) gatherSome(sparse []int) (moved int64, err error) {
	n := min(c.pool.extentsToGather(), len(sparse))
	if len(sparse) >= minGathered && c.pool.lacksExtents(n/2+1) {
		moved, err = c.evacuate(sparse, min(n, len(sparse)/2), space.InGaps)
		if errors.Is(err, ErrNoSpace) {
			err = nil // the gaps may all lie between compressed blocks
		}
	}
	if moved > 0 || err != nil {
		return moved, err
	}
	return c.evacuate(sparse, n, space.Whole)
}

// minGathered extents are sure to end as fewer, beside the one being filled.
const minGathered = 3

// lacksExtents reports whether the pool cannot get n empty ones.
func (p *Pool) lacksExtents(n int) bool {
	_ = p.meta.Measure() // the write that needs room reports a failure
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return p.meta.Space.WholeBlocks() < int64(n)*space.ExtentBlocks
}

// extentsToGather bounds one round, which may free nothing before its end. It
// needs at most half of the free room or, if there is none, 2 MiB of the reserve.
func (p *Pool) extentsToGather() int {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return int(min(max(p.quota.free(), 4*space.ExtentBlocks), maxBatch) / space.ExtentBlocks)
}

// gatherDueLocked reports whether enough may have been stranded for the background to look.
func (p *Pool) gatherDueLocked() bool {
	return p.meta.Space.Stranded > max(space.ExtentBytes, p.meta.Space.Used()*BlockSize/16)
}

// evacuate empties the first n of some extents that no writer has a part of, and
// returns the blocks that it moved. It requires the turn.
func (c *compaction) evacuate(sparse []int, n int, layout space.Layout) (moved int64, err error) {
	m := c.pool.meta
	extents, n := c.pool.idleExtents(sparse, n)
	if n == 0 || layout == space.Whole && n < minGathered {
		return 0, nil
	}
	m.Mu.Lock()
	m.Space.Shun(extents)
	m.Mu.Unlock()
	before := c.report.Blocks
	for next := blocks.FirstID; next != 0 && err == nil; {
		b := c.newBatch()
		var found []blocks.Block
		next, err = c.eachStored(next, func(block blocks.Block) bool {
			if extents.Has(uint64(block.Location.PBN() / space.ExtentBlocks)) {
				found = append(found, block)
			}
			return len(found) < b.limit
		})
		if b.layout = layout; len(found) > 0 && err == nil {
			slices.SortFunc(found, func(a, b blocks.Block) int { return cmp.Compare(a.Location.Offset(), b.Location.Offset()) })
			b.add(move{blocks: found, empties: layout == space.Whole})
			err = c.carryOut(b)
		}
	}
	return c.report.Blocks - before, err
}

// sparse returns the extents that hold at most this many bytes, the emptiest first.
func (c *compaction) sparse(atMost uint32) (sparse []int, err error) {
	var bytes []uint32 // by extent
	_, err = c.eachStored(blocks.FirstID, func(b blocks.Block) bool {
		e := uint64(b.Location.PBN() / space.ExtentBlocks)
		bytes = core.Extend(bytes, e)
		bytes[e] += uint32(max(b.Location.Length(), space.MinStride))
		return true
	})
	for e, held := range bytes {
		if held > 0 && held <= atMost {
			sparse = append(sparse, e)
		}
	}
	slices.SortStableFunc(sparse, func(a, b int) int { return cmp.Compare(bytes[a], bytes[b]) })
	return sparse, err
}

// idleExtents chooses the extents for evacuate, and counts them.
func (p *Pool) idleExtents(sparse []int, n int) (extents core.Bitset, count int) {
	m := p.meta
	m.Mu.Lock()
	defer m.Mu.Unlock()
	for _, e := range sparse {
		if count < n && !m.Space.Busy(core.PBN(e)*space.ExtentBlocks) {
			extents.Set(uint64(e), true)
			count++
		}
	}
	return extents, count
}

// eachStored is Pool.eachStored for the sound blocks.
func (c *compaction) eachStored(from core.BlockID, visit func(blocks.Block) (more bool)) (next core.BlockID, err error) {
	return c.pool.eachStored(from, c.yield, func(b blocks.Block) bool {
		return b.Location.PBN() == 0 || b.Flags&blocks.Damaged != 0 || visit(b)
	})
}
