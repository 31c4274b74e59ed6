// Package budget divides a pool's memory. The index and the metadata grow up to their
// shares. What they leave is for long jobs while they run, and then for the host cache,
// which also has a share of its own. Jobs that need more take up to half of the metadata's
// share, and only then of the cache's. The index may borrow from the metadata's share too.
package budget

import (
	"sync"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
)

// Budget is safe for concurrent use.
type Budget struct {
	ledger     *ledger.Ledger
	cacheShare int64
	loan       *loan

	resizeMu    sync.Mutex
	resizeCache func(bytes int64) // nil without a host cache
	resizing    *background.Task
	cacheLimit  int64

	// These require the ledger's lock.
	jobs, cache int64
}

// cacheSlack is left over, so that the cache need not shrink for every page that
// the others take, and has time to when it must.
const cacheSlack = 1 << 20

// shrinkRetry is how long the metadata may wait for a checkpoint before it tries again to shrink.
const shrinkRetry = 100 * time.Millisecond

// CacheShare is what to set aside for a host cache that must always hold this much.
func CacheShare(bytes int64) int64 {
	if bytes == 0 {
		return 0
	}
	return bytes + cacheSlack
}

// New returns the budget that the ledger's limits and the host cache's share make up.
func New(l *ledger.Ledger, s *background.Scheduler, cacheShare int64) *Budget {
	b := &Budget{ledger: l, cacheShare: cacheShare}
	b.resizing = s.Add("divide the memory", 0, b.rebalance)
	b.loan = newLoan(l, s, b.Rebalance)
	return b
}

// Total is the most that is ever spare.
func Total(l ledger.Limits) int64 { return l.IndexBytes + int64(l.Pages)*pager.PageMemory }

// GiveSpareTo has resize called with the bytes that the host cache may take, up to a
// limit. It comes before any other use.
func (b *Budget) GiveSpareTo(limit int64, resize func(bytes int64)) {
	b.cacheLimit, b.resizeCache = limit, resize
}

func unusedByIndex(tx *ledger.Tx) int64 { return tx.IndexBudget() - tx.Blocks.Index.Bytes() }

// ownPages is the metadata's share, less what the index has borrowed.
func ownPages(tx *ledger.Tx) int {
	return tx.Limits.Pages - int(core.CeilDiv(tx.Blocks.Index.Borrowed(), pager.PageMemory))
}

// leastPages is what the metadata keeps, whatever jobs need.
func leastPages(tx *ledger.Tx) int { return core.CeilDiv(ownPages(tx), 2) }

// charged is what the jobs and the volumes take.
func (b *Budget) charged(tx *ledger.Tx) int64 { return b.jobs + tx.Catalog.Memory() }

// unused is what the index, the volumes, the jobs and some pages of metadata leave of the ledger's limits.
func (b *Budget) unused(tx *ledger.Tx, pages int) int64 {
	return unusedByIndex(tx) + int64(tx.Limits.Pages-pages)*pager.PageMemory - b.charged(tx)
}

// Spare is the bytes that further jobs may take.
func (b *Budget) Spare(tx *ledger.Tx) int64 {
	return max(b.unused(tx, min(tx.Pager.Loaded(), leastPages(tx))), 0)
}

// Taken is what long jobs have now.
func (b *Budget) Taken(*ledger.Tx) int64 { return b.jobs }

// Take charges a long job's memory, until it is given back.
func (b *Budget) Take(bytes int64) (giveBack func()) {
	charge := func(bytes int64) {
		b.ledger.Exclusive(func(*ledger.Tx) { b.jobs += bytes })
		b.Rebalance()
	}
	charge(bytes)
	return func() { charge(-bytes) }
}

// ForJob is what a job may take that only goes faster with more.
func (b *Budget) ForJob(most int64) int64 {
	const least = 1 << 20
	return min(max(ledger.Get(b.ledger, b.Spare)/2, least), most)
}

func (b *Budget) forCache(tx *ledger.Tx) int64 {
	return min(b.cacheShare+b.unused(tx, tx.Pager.Loaded())-cacheSlack, b.cacheLimit)
}

// forPager is the metadata's own pages, less what jobs need beyond the index's.
func (b *Budget) forPager(tx *ledger.Tx) int {
	owed := max(b.charged(tx)-max(unusedByIndex(tx), 0), 0)
	return max(ownPages(tx)-int(core.CeilDiv(owed, pager.PageMemory)), leastPages(tx))
}

// Watch follows anything that may have taken memory, or freed some.
func (b *Budget) Watch(tx *ledger.Tx) {
	b.loan.watch(tx)
	change, excess := b.forCache(tx)-b.cache, int64(tx.Pager.Budget()-b.forPager(tx))*pager.PageMemory
	if b.resizeCache != nil && worthResizing(change) || worthResizing(-excess) {
		b.resizing.Wake()
	}
}

func worthResizing(growth int64) bool { return growth < -cacheSlack/2 || growth > 4*cacheSlack }

// Rebalance has the metadata make room for jobs, and gives the host cache what is spare then.
func (b *Budget) Rebalance() {
	if b.rebalance() != background.WhenWoken {
		b.resizing.Wake()
	}
}

func (b *Budget) rebalance() background.Next {
	b.resizeMu.Lock()
	defer b.resizeMu.Unlock()
	next, cache := background.WhenWoken, int64(0)
	for shrinking := true; shrinking; {
		b.ledger.Exclusive(func(tx *ledger.Tx) {
			tx.Pager.SetBudget(b.forPager(tx))
			owing := b.charged(tx)+tx.Blocks.Index.Borrowed() > 0
			shrinking = owing && tx.Pager.Shrink()
			if !shrinking && owing && tx.Pager.Loaded() > tx.Pager.Budget() {
				next = background.Next(shrinkRetry)
			}
			b.cache = b.forCache(tx)
			cache = b.cache
		})
	}
	if b.resizeCache != nil {
		b.resizeCache(cache)
	}
	return next
}
