package ledger

import (
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
)

// regionMemory is what 64 MiB of data cost beyond the pager: their summaries,
// the slot bits of their pages, and copies of those during a checkpoint. The
// index pays for it.
const regionMemory = 320

// ChangeBytes is the buffer for the index's changes that are not yet saved. It pays for that too.
func (l *Limits) ChangeBytes() int { return int(min(max(l.IndexBytes/16, 128<<10), 8<<20)) }

// IndexBudget is the bytes that the index may take.
func (tx *Tx) IndexBudget() int64 {
	return tx.Limits.IndexBytes - int64(tx.Limits.ChangeBytes()) - int64(tx.Space.Regions())*regionMemory
}

// indexLoan is the bytes of the metadata's share that it may borrow.
func (tx *Tx) indexLoan() int64 {
	return max(min(int64(tx.Limits.Pages)*pager.PageMemory*3/4, 3*tx.IndexBudget()), 0)
}

// Index is for the methods that need no lock.
func (l *Ledger) Index() *index.Index { return l.tx.Blocks.Index }

// FlushTo makes the journal durable up to a point, which may follow frames without records.
func (l *Ledger) FlushTo(at journal.Point) error { return l.syncTo(at.Position) }
