package pager_test

import (
	"math/rand/v2"
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

// countReads counts the requests to a table's file from now on.
func countReads(p *fakepager.Pager, t pager.Table) *int {
	var mu sync.Mutex
	reads := new(0)
	p.Disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Read && name == pager.Names[t] {
			mu.Lock()
			defer mu.Unlock()
			*reads++
		}
		return nil
	})
	return reads
}

func nodeOfRuns(random *rand.Rand, runs int) (node pager.Page) {
	starts := append([]int{0}, random.Perm(pager.PageWords)[:runs-1]...)
	var word, step uint64
	for i := range uint64(pager.PageWords) {
		for _, start := range starts {
			if kind := random.IntN(5); uint64(start) == i {
				word, step = []uint64{random.Uint64N(1<<34) + 1, 510<<32 | 77, 0, uint64(maps.Lost), uint64(maps.Absent)}[kind], 1-uint64(min(kind/2, 1))
			}
		}
		node.SetWord(i, word)
		word += step
	}
	return node
}

func TestNodesOfAFewRunsAreNotReadAndOthersAre(t *testing.T) {
	const first, end = pager.GroupPages, 3 * pager.GroupPages
	p, random := fakepager.New(t, 7), rand.New(rand.NewPCG(3, 4))
	var want [end]pager.Page
	// Each round leaves the records of the one before, if it has none of its own.
	for _, runs := range []int{1, 7, 100, 3} {
		for n := uint64(first); n < end; n++ {
			want[n] = nodeOfRuns(random, runs)
			p.Change(func() error { return p.Replace(pager.Maps, n, &want[n]) })
			if n%2 == 1 {
				assert.OK(t, p.Checkpoint())
			}
		}
		p.PowerCut()
		reads := countReads(p, pager.Maps)
		for n := uint64(first); n < end; n++ {
			assert.OK(t, p.Do(func() error {
				r, err := p.Get(pager.Maps, n)
				if err == nil {
					assert.Equal(t, "node", string(r.Body()), string(want[n].Body()))
				}
				return err
			}))
		}
		assert.Equal(t, "any was read", *reads > 0, runs > 7)
	}
}
