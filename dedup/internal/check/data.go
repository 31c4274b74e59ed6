package check

import (
	"context"
	"errors"
	"unsafe"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// dataWeight is the progress for reading a block, against one for auditing it.
const dataWeight = 50

// VerifyData reads every block of a recovered ledger that is alone, and marks
// those that fail, and only those, as damaged. Damaged metadata ends it: the blocks
// that a repair brings back must still count as unverified.
func VerifyData(ctx context.Context, p Pool, memory int64) error {
	c := newChecker(ctx, p, Options{Memory: memory})
	if err := c.verifyData(true); err != nil {
		return err
	}
	return p.Ledger.Checkpoint()
}

// verifyData reads all blocks, or those marked damaged, whose fault may have passed.
// It takes as many as fit its memory at a time, in the order of the device.
func (c *checker) verifyData(all bool) error {
	if !all && c.Blocks.Damaged() == 0 {
		return nil
	}
	batch, err := offheap.Make[blocks.Block](int(max(c.options.Memory/int64(unsafe.Sizeof(blocks.Block{})), space.ExtentBlocks)))
	if err != nil {
		return err
	}
	defer offheap.Free(batch)
	sweep := blockstore.Sweep{Gap: space.ExtentBlocks, Visit: c.mark, Pace: func(n int) error { return c.advance(int64(n) * dataWeight) }}
	n := 0
	for id, end := blocks.FirstID, c.Blocks.End(); id < end; id++ {
		b, err := c.Blocks.Get(id)
		if reported := c.audited && errors.Is(err, core.ErrDamaged); err != nil && !reported {
			return err
		}
		if b.Location.PBN() != 0 && (all || b.Flags&blocks.Damaged != 0) {
			batch[n] = b
			n++
		}
		if n == len(batch) || id == end-1 {
			if err := c.Bytes.Sweep(batch[:n], sweep); err != nil {
				return err
			}
			n = 0
		}
	}
	c.Unverified = c.Unverified && !all
	return nil
}

func (c *checker) mark(b blocks.Block, _ []byte, failure error) error {
	if damaged := failure != nil; damaged != (b.Flags&blocks.Damaged != 0) {
		return c.Ledger.Do(func(tx *ledger.Tx) error { _, err := tx.Mark(b, blocks.Damaged, damaged); return err })
	}
	return nil
}
