package check

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"unsafe"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// dataWeight is the progress for reading a block, against one for auditing it.
const dataWeight = 50

// VerifyData reads every block of a recovered ledger that is alone, and marks
// those that fail, and only those, as damaged.
func VerifyData(ctx context.Context, l *ledger.Ledger, memory int64) error {
	c := &checker{Ledger: l, ctx: ctx, options: Options{Memory: memory}}
	if err := c.verifyData(true); err != nil {
		return err
	}
	return l.Checkpoint()
}

// verifyData reads all blocks, or those marked damaged, whose fault may have passed.
// It takes as many as fit its memory at a time, in the order of the device.
func (c *checker) verifyData(all bool) error {
	if !all && c.Blocks.Damaged() == 0 {
		return nil
	}
	batch, errBatch := offheap.Make[blocks.Block](int(max(c.options.Memory/int64(unsafe.Sizeof(blocks.Block{})), space.ExtentBlocks)))
	defer offheap.Free(batch)
	buffer, errBuffer := offheap.Make[byte](space.ExtentBytes)
	defer offheap.Free(buffer)
	if err := errors.Join(errBatch, errBuffer); err != nil {
		return err
	}
	n := 0
	for id, end := blocks.FirstID, c.Blocks.End(); id < end; id++ {
		// The audit has reported a damaged page.
		b, err := c.Blocks.Get(id)
		if err != nil && !errors.Is(err, core.ErrDamaged) {
			return err
		}
		if b.Location.PBN() != 0 && (all || b.Flags&blocks.Damaged != 0) {
			batch[n] = b
			n++
		}
		if n == len(batch) || id == end-1 {
			if err := c.verifyBatch(batch[:n], buffer); err != nil {
				return err
			}
			n = 0
		}
	}
	c.Unverified = c.Unverified && !all
	return nil
}

func (c *checker) verifyBatch(batch []blocks.Block, buffer []byte) error {
	slices.SortFunc(batch, func(a, b blocks.Block) int { return cmp.Compare(a.Location, b.Location) })
	for len(batch) > 0 {
		first, n := batch[0].Location.PBN(), 1
		for n < len(batch) && batch[n].Location.PBN() < first+space.ExtentBlocks {
			n++
		}
		// After a failed read the blocks fail to verify, and are read one by one.
		if run := buffer[:(batch[n-1].Location.PBN() - first + 1).Offset()]; c.readData(run, first) != nil {
			clear(run)
		}
		for _, b := range batch[:n] {
			content := buffer[(b.Location.PBN() - first).Offset():][:core.BlockSize]
			damaged := c.Fingerprint(content) != b.Fingerprint && c.ReadBlock(b, content) != nil
			if damaged != (b.Flags&blocks.Damaged != 0) {
				if err := c.Do(func() error { _, err := c.MarkLocked(b, blocks.Damaged, damaged); return err }); err != nil {
					return err
				}
			}
		}
		if err := c.advance(int64(n) * dataWeight); err != nil {
			return err
		}
		batch = batch[n:]
	}
	return nil
}
