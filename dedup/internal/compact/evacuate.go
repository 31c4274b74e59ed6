package compact

import (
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

// passRatio bounds the pool, in batches, in which the background makes room for one. That
// looks at every region, and in a full pool moves several blocks for each that it orders.
const passRatio = 64

// busyExtents allows for those that writers have a part of.
const busyExtents = 256

// makeRoom empties extents for a batch that is to be laid out in order, if the
// pool is too full to have any. Their blocks go into the gaps of the others.
func (r *run) makeRoom(b *batch) error {
	var lacking, gaps, stored int64
	needed := blocksNeeded(b.moves)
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
	n := int(min(lacking+space.ExtentBlocks, gaps) / space.ExtentBlocks)
	sparse, _, err := r.sparse(search{atMost: space.ExtentBytes - 2*core.BlockSize, extents: n + busyExtents})
	if err != nil {
		return err
	}
	moved, err := r.evacuate(sparse, n, space.InGaps)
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

// Gather is the last part of Compact, for the regions in which blocks have been freed.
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
		sparse, considered, err := r.sparse(search{atMost: space.ExtentBytes / 2, extents: maxSparse, thinned: !r.thorough})
		// With no empty extent to go to, blocks may only have changed halves.
		if err == nil && considered < before {
			moved, err = r.gatherSome(sparse)
		}
		r.turn.Unlock()
		r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Stranded = 0 })
		if r.retries(err) {
			continue
		}
		if before, r.halfEmpty = considered, len(sparse); err != nil || moved == 0 {
			return err
		}
	}
}

// gatherSome is one round, which may free nothing before its end. So it needs at most
// half of the free room or, if there is none, 2 MiB of the reserve. Without empty extents
// to go to, blocks go into the gaps of the other half-empty ones.
func (r *run) gatherSome(sparse []space.Backref) (moved int64, err error) {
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

// maxStranded bytes are worth a look in a pool of any size. A restart forgets where they are.
const maxStranded = 256 << 20

// gatherDue reports whether enough may have been stranded for the background to look.
func gatherDue(tx *ledger.Tx) bool {
	return tx.Space.Stranded > min(max(space.ExtentBytes, storedBytes(tx)/16), maxStranded)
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
func (r *run) evacuate(sparse []space.Backref, n int, layout space.Layout) (moved int64, err error) {
	var extents core.Bitset
	var chosen []space.Backref
	for some := range slices.Chunk(sparse, stepExtents) {
		r.Ledger.Exclusive(func(tx *ledger.Tx) {
			for _, e := range some {
				if len(chosen) < n && !tx.Space.Busy(core.PBN(e.Extent)*space.ExtentBlocks) {
					extents.Set(uint64(e.Extent), true)
					chosen = append(chosen, e)
				}
			}
		})
	}
	if len(chosen) == 0 || layout == space.Whole && len(chosen) < minGathered {
		return 0, nil
	}
	r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Avoid(extents) })
	before := r.report.Blocks
	for ids := idsOf(chosen...); len(ids) > 0 && err == nil; {
		b := r.newBatch()
		var found []blocks.Block
		ids, err = r.eachStored(ids, func(block blocks.Block) bool {
			if extents.Has(uint64(extentOf(block))) && block.Flags&blocks.Damaged == 0 {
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
