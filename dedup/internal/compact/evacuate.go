package compact

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

// Moving blocks out of an extent takes two passes over the whole block table, since
// nothing leads from a place to its block. So it is done for many at a time, and unasked
// only where the passes cost less than the work that they serve.

// passRatio blocks' entries, read twice, are as many bytes as one block.
const passRatio = 64

// makeRoom empties extents for a batch that is to be laid out in order, if the
// pool is too full to have any. Their blocks go into the gaps of the others.
func (r *run) makeRoom(b *batch) error {
	var needed, lacking, gaps, stored int64
	for _, move := range b.moves {
		for _, block := range move.blocks {
			if !move.ifSmaller {
				needed += int64(block.Location.Length())
			}
		}
	}
	needed = core.CeilDiv(needed, core.BlockSize)
	if err := r.Ledger.Host.Measure(); err != nil || needed == 0 {
		return err
	}
	r.Ledger.Exclusive(func(tx *ledger.Tx) {
		lacking, gaps = needed+space.ExtentBlocks-tx.Space.WholeBlocks(), unusedBlocks(tx)-tx.Space.WholeBlocks()
		stored = tx.Blocks.Count()
	})
	if lacking <= 0 {
		return nil
	}
	if !r.thorough && stored > passRatio*needed {
		for i := range b.moves {
			b.moves[i].ifSmaller = true // in gaps, they would be in no better order
		}
		return nil
	}
	// Deferred frees would count as used, and keep their extents from being empty.
	if err := r.Ledger.Settle(); err != nil {
		return err
	}
	sparse, err := r.sparse(space.ExtentBytes - 2*core.BlockSize)
	if err != nil {
		return err
	}
	moved, err := r.evacuate(sparse, int(min(lacking+space.ExtentBlocks, gaps)/space.ExtentBlocks), space.InGaps)
	if errors.Is(err, core.ErrNoSpace) {
		err = nil // the batch takes what there is
	}
	if moved > 0 && err == nil {
		err = errors.Join(r.Ledger.Settle(), r.refresh(b))
	}
	return err
}

// refresh looks up the blocks of a batch again.
func (r *run) refresh(b *batch) error {
	for _, move := range b.moves {
		for i := range move.blocks {
			block := &move.blocks[i]
			err := r.Ledger.Do(func(tx *ledger.Tx) error {
				now, err := tx.Blocks.Get(block.ID)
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

// Gather is the last part of Compact alone.
func (c *Compactor) Gather(job *background.Job) error { return (&run{Compactor: c, job: job}).gather() }

// gather moves the blocks of half-empty extents together, so that the host gets
// those back, and with them the gaps between compressed blocks.
func (r *run) gather() error {
	for before := math.MaxInt; ; {
		if err := r.Ledger.Settle(); err != nil {
			return err
		}
		var moved int64
		r.turn.Lock()
		sparse, err := r.sparse(space.ExtentBytes / 2)
		// With no empty extent to go to, blocks may only have changed halves.
		if err == nil && len(sparse) < before {
			moved, err = r.gatherSome(sparse)
		}
		r.turn.Unlock()
		r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Stranded = 0 })
		if r.retries(err) {
			continue
		}
		if before, r.halfEmpty = len(sparse), len(sparse); err != nil || moved == 0 {
			return err
		}
	}
}

// gatherSome is one round, which may free nothing before its end. So it needs at most
// half of the free room or, if there is none, 2 MiB of the reserve. Without empty extents
// to go to, blocks go into the gaps of the other half-empty ones.
func (r *run) gatherSome(sparse []int) (moved int64, err error) {
	n := min(extentsToGather(ledger.Get(r.Ledger, r.Quota.Free)), len(sparse))
	if len(sparse) >= minGathered && r.lacksExtents(n/2+1) {
		moved, err = r.evacuate(sparse, min(n, len(sparse)/2), space.InGaps)
		if errors.Is(err, core.ErrNoSpace) {
			err = nil // the gaps may all lie between compressed blocks
		}
	}
	if moved > 0 || err != nil {
		return moved, err
	}
	return r.evacuate(sparse, n, space.Whole)
}

func extentsToGather(freeBlocks int64) int {
	return int(max(freeBlocks, 4*space.ExtentBlocks) / space.ExtentBlocks)
}

// minGathered extents are sure to end as fewer, beside the one being filled.
const minGathered = 3

// lacksExtents reports whether the pool cannot get n empty ones.
func (c *Compactor) lacksExtents(n int) bool {
	_ = c.Ledger.Measure() // the write that needs room reports a failure
	return ledger.Get(c.Ledger, func(tx *ledger.Tx) bool { return tx.Space.WholeBlocks() < int64(n)*space.ExtentBlocks })
}

// gatherDue reports whether enough may have been stranded for the background to look.
func gatherDue(tx *ledger.Tx) bool {
	return tx.Space.Stranded > max(space.ExtentBytes, storedBytes(tx)/16)
}

// WatchSpace follows changes that may have freed blocks.
func (c *Compactor) WatchSpace() {
	if ledger.Get(c.Ledger, gatherDue) {
		c.due.Wake()
	}
}

// stepExtents share one hold of the ledger's lock.
const stepExtents = 1024

// evacuate empties the first n of some extents that no writer has a part of, and
// returns the blocks that it moved. It requires the turn.
func (r *run) evacuate(sparse []int, n int, layout space.Layout) (moved int64, err error) {
	var extents core.Bitset
	count := 0
	for some := range slices.Chunk(sparse, stepExtents) {
		r.Ledger.Exclusive(func(tx *ledger.Tx) {
			for _, e := range some {
				if count < n && !tx.Space.Busy(core.PBN(e)*space.ExtentBlocks) {
					extents.Set(uint64(e), true)
					count++
				}
			}
		})
	}
	if count == 0 || layout == space.Whole && count < minGathered {
		return 0, nil
	}
	r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Avoid(extents) })
	before := r.report.Blocks
	for next := blocks.FirstID; next != 0 && err == nil; {
		b := r.newBatch()
		var found []blocks.Block
		next, err = r.eachSound(next, func(block blocks.Block) bool {
			if extents.Has(uint64(block.Location.PBN() / space.ExtentBlocks)) {
				found = append(found, block)
			}
			return len(found) < b.limit
		})
		if b.layout = layout; len(found) > 0 && err == nil {
			slices.SortFunc(found, blockstore.ByLocation)
			b.add(move{blocks: found, empties: layout == space.Whole})
			err = r.carryOut(b)
		}
	}
	return r.report.Blocks - before, err
}

// sparse returns the extents that hold at most this many bytes, the emptiest first.
func (r *run) sparse(atMost uint32) (sparse []int, err error) {
	var bytes []uint32 // by extent
	_, err = r.eachSound(blocks.FirstID, func(b blocks.Block) bool {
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

// eachSound is ledger.Ledger.EachStored for the blocks that can be read.
func (r *run) eachSound(from core.BlockID, visit func(blocks.Block) (more bool)) (next core.BlockID, err error) {
	return r.Ledger.EachStored(r.job, from, func(b blocks.Block) bool {
		return b.Location.PBN() == 0 || b.Flags&blocks.Damaged != 0 || visit(b)
	})
}
