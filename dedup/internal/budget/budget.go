// Package budget divides a pool's memory. The index and the metadata grow up to their
// shares. What they leave is for long jobs while they run, and then for the host cache,
// which also has a share of its own.
package budget

import (
	"sync"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
)

// Budget is safe for concurrent use.
type Budget struct {
	ledger     *ledger.Ledger
	cacheShare int64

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

// CacheShare is what to set aside for a host cache that must always hold this much.
func CacheShare(bytes int64) int64 {
	if bytes == 0 {
		return 0
	}
	return bytes + cacheSlack
}

// New returns the budget that the ledger's limits and the host cache's share make up.
func New(l *ledger.Ledger, cacheShare int64) *Budget {
	return &Budget{ledger: l, cacheShare: cacheShare}
}

// Total is the most that is ever spare.
func Total(l ledger.Limits) int64 { return l.IndexBytes + int64(l.Pages)*pager.PageMemory }

// GiveSpareTo has resize called with the bytes that the host cache may take, up to a
// limit. It comes before any other use.
func (b *Budget) GiveSpareTo(s *background.Scheduler, limit int64, resize func(bytes int64)) {
	b.cacheLimit, b.resizeCache = limit, resize
	b.resizing = s.Add("resize the host cache", 0, func() background.Next { b.Rebalance(); return background.WhenWoken })
}

// unused is what the index, the metadata and the jobs leave of the first two's shares.
func (b *Budget) unused(tx *ledger.Tx) int64 {
	pages := int64(tx.Limits.Pages-tx.Pager.Loaded()) * pager.PageMemory
	return tx.IndexBudget() - tx.Blocks.Index.Bytes() + pages - b.jobs
}

// Spare is the bytes that further jobs may take.
func (b *Budget) Spare(tx *ledger.Tx) int64 { return max(b.unused(tx), 0) }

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
	return min(b.cacheShare+b.unused(tx)-cacheSlack, b.cacheLimit)
}

// Watch follows anything that may have taken memory, or freed some.
func (b *Budget) Watch(tx *ledger.Tx) {
	if b.resizeCache == nil {
		return
	}
	if change := b.forCache(tx) - b.cache; change < -cacheSlack/2 || change > 4*cacheSlack {
		b.resizing.Wake()
	}
}

// Rebalance gives the host cache what is spare now.
func (b *Budget) Rebalance() {
	if b.resizeCache == nil {
		return
	}
	b.resizeMu.Lock()
	defer b.resizeMu.Unlock()
	b.resizeCache(ledger.Get(b.ledger, func(tx *ledger.Tx) int64 {
		b.cache = b.forCache(tx)
		return b.cache
	}))
}
