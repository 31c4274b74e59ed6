package relocate

import (
	"cmp"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
)

// copyAll makes one pass over the extents that the destination lacks.
func (r *run) copyAll(advance func(blocks int64) error) (err error) {
	for next := space.FirstBlock; next != 0; {
		if next, err = r.copyNext(next); err == nil && next != 0 {
			err = advance(space.ExtentBlocks)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// copyHoldingWritesBack is copyAll, with short pauses of all writing.
func (r *run) copyHoldingWritesBack() error {
	for next := space.FirstBlock; next != 0; r.Scheduler.Rest(betweenPauses) {
		err := r.Store.WithWritesPaused(func() (err error) {
			for i := 0; i < LastExtents && next != 0 && err == nil; i++ {
				next, err = r.copyNext(next)
			}
			return err
		})
		if err = cmp.Or(err, r.job.AdvanceAtOnce(0)); err != nil {
			return err
		}
	}
	return nil
}

// copyNext copies one extent, and returns where the pass goes on; at its end, zero.
func (r *run) copyNext(from core.PBN) (next core.PBN, err error) {
	first := ledger.Get(r.Ledger, func(tx *ledger.Tx) core.PBN { return tx.Space.TakeUncopied(from) })
	if first == 0 {
		return 0, r.to.Sync()
	}
	return first + space.ExtentBlocks, r.to.CopyExtent(first)
}

// verify fails if the copy lacks a block that is sound where it came from.
func (r *run) verify() error {
	content := make([]byte, core.BlockSize)
	return r.to.VerifyAll(r.job, func(b blocks.Block, failure error) error {
		if failure == nil {
			return nil
		}
		var due bool
		err := r.Ledger.Do(func(tx *ledger.Tx) error {
			_, same, err := tx.Current(b)
			due = same && tx.Space.Copied(b.Location.PBN())
			return err
		})
		if err != nil || !due {
			return err
		}
		if damaged, err := r.Store.Reread(b, content); damaged || err != nil {
			return err
		}
		// So it is sound, unless it has just been freed.
		return r.Ledger.Do(func(tx *ledger.Tx) error {
			if _, same, err := tx.Current(b); !same {
				return err
			}
			return fmt.Errorf("%w, at byte %d (%s)", blockstore.ErrNotHeld, b.Location.Offset(), failure.Error())
		})
	})
}
