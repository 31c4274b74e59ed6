package dedup

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

func TestBudgetIsDividedWithoutExcess(t *testing.T) {
	for memory := int64(MinMemory); memory <= maxMemory; memory *= 2 {
		for hostCache, floor := range map[int64]int64{AutoHostCache: memory / 4, memory: memory / 4, 1 << 20: 1 << 20, 0: 0} {
			l := limitsFor(memory, hostCache)
			total := int64(l.Pages)*pager.PageMemory + int64(l.queues.Chunks)*ioqueue.ChunkMemory + l.IndexBytes + l.IntentBytes + l.cacheShare
			assert.True(t, fmt.Sprintf("a budget of %d with a host cache of %d becomes %+v", memory, hostCache, l),
				total <= memory && total > memory-1<<20 && l.queues.Chunks > 0 && l.cacheShare >= floor && l.cacheShare <= floor+1<<20 && l.IndexBytes <= memory/7)
		}
	}
}

// fullRig has the least memory, and a volume whose metadata is larger than that. Its index counts as full.
func fullRig(t *testing.T) (r *rig, leaves int64) {
	t.Helper()
	r = newRig(t, Options{HostCache: AutoHostCache}, func(r *rig) {
		executor := r.limits.executor
		r.limits = limitsFor(MinMemory, AutoHostCache)
		r.limits.executor = executor
	})
	leaves = assert.Must(scatter(assert.Must(r.CreateVolume("sparse", 1<<40)), 2*int64(r.limits.Pages)))
	r.ledger.Exclusive(func(tx *ledger.Tx) { tx.Limits.IndexBytes -= tx.IndexBudget() - tx.Blocks.Index.Bytes() })
	r.budget.Rebalance()
	return r, leaves
}

func (r *rig) expectMemory(metadataPages int) {
	r.t.Helper()
	s := r.Stats()
	assert.True(r.t, fmt.Sprintf("the metadata has %d pages: %d bytes", metadataPages, s.MetadataCacheBytes), s.MetadataCacheBytes == int64(metadataPages)*BlockSize)
	assert.True(r.t, fmt.Sprintf("the cache has its quarter: %d", s.HostCacheBytes), s.HostCacheBytes >= MinMemory/4*98/100)
}

func TestLargePoolLeavesTheHostCacheItsQuarter(t *testing.T) {
	r, _ := fullRig(t)
	r.expectMemory(r.limits.Pages)
}

func TestJobsTakeFromTheMetadataBeforeTheHostCache(t *testing.T) {
	const changed = 300
	r, leaves := fullRig(t)
	v, taken := r.volume("sparse"), r.limits.Pages/2
	at := func(i, round int) int64 { return int64(i)*(leaves/changed)*maps.Ways + int64(round) + 1 }
	for round := range 4 { // the dirty pages lie elsewhere each time
		assert.OK(t, r.ledger.Checkpoint())
		for i := range changed {
			write(t, v, at(i, round), distinct(1+round*changed+i, 1))
		}
		r.ledger.Exclusive(func(tx *ledger.Tx) { tx.Limits.IndexBytes -= tx.IndexBudget() - tx.Blocks.Index.Bytes() })
		giveBack := r.budget.Take(int64(taken) * pager.PageMemory)
		r.expectMemory(r.limits.Pages - taken)
		giveBack()
		assert.Must(scatter(v, leaves))
		r.expectMemory(r.limits.Pages)
	}
	r.close()
	assert.Equal(t, "problems", len(r.check(CheckOptions{Data: true}).Problems), 0)
	r.open()
	for n := range 4 * changed {
		expect(t, r.volume("sparse"), at(n%changed, n/changed), distinct(1+n, 1))
	}
}

// borrowingRig has stored twice what its index's own share holds.
func borrowingRig(t *testing.T) (r *rig, stored int) {
	t.Helper()
	r = newRig(t, Options{Compress: true}, func(r *rig) { r.limits.IndexBytes, r.limits.Pages, r.limits.journalSize = 256<<10, 128, 4<<20 })
	stored = 2 * int(r.ledger.Index().Capacity())
	r.writeAndSave(r.create("v"), 0, 0, stored)
	r.budget.Rebalance()
	return r, stored
}

func (r *rig) expectLoan(out bool) {
	r.t.Helper()
	if task := r.tasks("shrink the index"); len(task) > 0 && task[0].isDue() {
		task[0].run()
	}
	r.budget.Rebalance()
	tx := r.meta()
	taken := tx.Blocks.Index.Bytes() + int64(tx.Pager.Budget())*pager.PageMemory
	assert.True(r.t, "index and metadata are within their shares together", taken <= budget.Total(r.limits.Limits)-int64(tx.Limits.ChangeBytes()))
	assert.Equal(r.t, "it borrows, and is exact", [...]bool{tx.Blocks.Index.Borrowed() > 0, r.unindexed() == 0}, [...]bool{out, out})
	assert.True(r.t, "the metadata has the rest", out || tx.Pager.Budget() == r.limits.Pages)
}

func TestIndexBorrowsFromTheMetadataUntilThePoolOutgrowsThat(t *testing.T) {
	r, stored := borrowingRig(t)
	r.expectLoan(true)
	r.close()
	r.open()
	r.expectLoan(true)
	r.writeAndSave(r.volume("v"), int64(stored), stored, int(r.ledger.Index().CapacityWithLoan())-stored+mib)
	r.expectLoan(false)
	r.close()
	r.open()
	assert.True(t, "it borrows no more", !r.ledger.Index().MayBorrow())
}

func TestIndexRepaysWhatTheMetadataNeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, stored := borrowingRig(t)
		// One page in each of more groups than memory has pages.
		const groups = 200
		page := func(i uint64) uint64 { return (1+i%groups)*pager.GroupPages + 1 }
		for i := range uint64(groups) {
			r.tamper(pager.Packs, page(i), 0, func(uint64) uint64 { return 1 })
		}
		v := r.volume("v")
		miss := func(meanwhile func(i int64)) {
			for i := range uint64(3 * budget.StarvedMisses) {
				meanwhile(int64(i))
				assert.OK(t, r.ledger.Do(func(tx *ledger.Tx) error {
					_, err := tx.Pager.Get(pager.Packs, page(i))
					r.budget.Watch(tx)
					return err
				}))
			}
		}
		readAllOver := func(i int64) {
			if i%16 == 0 {
				assert.OK(t, readError(v, i*7919%int64(stored)))
			}
		}
		miss(func(i int64) { time.Sleep(time.Second); readAllOver(i) })
		r.expectLoan(true)
		miss(func(int64) { r.scheduler.NoteGuestPass() }) // as an import does, beside guests that lack nothing
		r.expectLoan(true)
		miss(readAllOver)
		r.expectLoan(false)
		r.close()
	})
}
