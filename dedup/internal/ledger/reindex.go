package ledger

import (
	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/index"
)

// regionMemory is what 64 MiB of data cost beyond the pager: their summaries,
// the slot bits of their pages, and copies of those during a checkpoint. The
// index pays for it.
const regionMemory = 320

// IndexBudget is the bytes that the index may take.
func (tx *Tx) IndexBudget() int64 {
	return tx.Limits.IndexBytes - int64(tx.Space.Regions())*regionMemory
}

// Index is for the methods that need no lock.
func (l *Ledger) Index() *index.Index { return l.tx.Blocks.Index }

// Indexed is closed once the index has been given every block that was stored at the start.
func (l *Ledger) Indexed() <-chan struct{} { return l.upkeep.indexed }

// beginIndexing leaves all but the first part of the block table to the background,
// so that the time to open does not grow with the pool.
func (l *Ledger) beginIndexing() {
	end := Get(l, func(tx *Tx) uint64 { return core.CeilDiv(uint64(tx.Blocks.End()), blocks.PerPage) })
	eager := min(end, l.tx.Limits.EagerIndexPages)
	l.indexPages(0, eager)
	rest := func() {
		if l.indexPages(eager, end) {
			close(l.upkeep.indexed)
			l.upkeep.Indexed()
		}
	}
	if eager == end {
		rest()
	} else {
		l.scheduler.Once(rest)
	}
}

// indexPages reports false if the pool began to shut down first.
func (l *Ledger) indexPages(first, end uint64) bool {
	pace := l.scheduler.NewPacer(background.Normal)
	for n := first; n < end; n++ {
		if err := l.Do(func(tx *Tx) error {
			l.upkeep.Grown(tx)
			_, err := tx.Blocks.IndexFrom(core.BlockID(n * blocks.PerPage))
			return err
		}); err != nil {
			l.log.Failure("part of the block table cannot be indexed", err)
		}
		if !pace.Step() {
			return false
		}
	}
	return true
}
