package dedup

import (
	"fmt"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

func TestBudgetIsDividedWithoutExcess(t *testing.T) {
	for memory := int64(MinMemory); memory <= maxMemory; memory *= 2 {
		for hostCache, floor := range map[int64]int64{AutoHostCache: memory / 4, memory: memory / 4, 1 << 20: 1 << 20, 0: 0} {
			l := limitsFor(memory, hostCache)
			total := int64(l.Pages)*pager.PageMemory + int64(l.queues.Chunks)*ioqueue.ChunkMemory + l.IndexBytes + l.cacheShare
			assert.True(t, fmt.Sprintf("a budget of %d with a host cache of %d becomes %+v", memory, hostCache, l),
				total <= memory && total > memory-1<<20 && l.queues.Chunks > 0 && l.cacheShare >= floor && l.cacheShare <= floor+1<<20 && l.IndexBytes <= memory/7)
		}
	}
}

// smallestRig has the least memory, and a volume whose metadata is larger than that.
func smallestRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, Options{HostCache: AutoHostCache}, func(r *rig) {
		executor := r.limits.executor
		r.limits = limitsFor(MinMemory, AutoHostCache)
		r.limits.executor = executor
	})
	assert.Must(scatter(assert.Must(r.CreateVolume("sparse", 1<<40)), 2*int64(r.limits.Pages)))
	r.budget.Rebalance()
	return r
}

func TestLargePoolLeavesTheHostCacheItsQuarter(t *testing.T) {
	r := smallestRig(t)
	r.ledger.Exclusive(func(tx *ledger.Tx) { tx.Limits.IndexBytes = tx.Blocks.Index.Bytes() }) // as if it were full
	r.budget.Rebalance()
	s := r.Stats()
	assert.True(t, fmt.Sprintf("the metadata has filled its share: %+v", s), s.MetadataCacheBytes >= int64(r.limits.Pages)*BlockSize)
	assert.True(t, fmt.Sprintf("the cache has its quarter: %d", s.HostCacheBytes), s.HostCacheBytes >= MinMemory/4*98/100)
}
