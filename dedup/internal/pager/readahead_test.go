package pager_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

// coldTable has a page for each step'th number.
func coldTable(t *testing.T, budget int, pages, step uint64) *fakepager.Pager {
	t.Helper()
	p := fakepager.New(t, budget)
	for n := uint64(0); n < pages; n += step {
		setIn(p, pager.Packs, n, n+1)
	}
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	return p
}

func TestPagesInOrderAreReadInWindows(t *testing.T) {
	const pages = 4096
	p := coldTable(t, 2048, pages, 1)
	reads := countReads(p, pager.Packs)
	for n := range uint64(pages) {
		assert.Equal(t, "word", assert.Must(getIn(p, pager.Packs, n)), n+1)
	}
	assert.True(t, fmt.Sprintf("%d reads", *reads), *reads <= 2*pages/pager.VerifyPages)
}

func TestLoneMissesReadOnePageAndAWorkingSetItsGroups(t *testing.T) {
	const groups = 20
	p, random := coldTable(t, 2048, groups*pager.GroupPages, 1), rand.New(rand.NewPCG(5, 6))
	reads := countReads(p, pager.Packs)
	for group := uint64(0); group < groups; group += 2 {
		assert.Must(getIn(p, pager.Packs, group*pager.GroupPages+9))
	}
	assert.True(t, "nothing was read ahead", p.Loaded() <= groups+3) // but for the directory
	for range 5000 {
		assert.Must(getIn(p, pager.Packs, random.Uint64N(groups*pager.GroupPages)))
	}
	assert.True(t, fmt.Sprintf("%d reads", *reads), *reads <= 2*groups)
}

func TestPreloadLeavesNothingToRead(t *testing.T) {
	const pages, step = 20 * 100, 100
	p := coldTable(t, 256, pages, step)
	p.Preload(func() {
		for n := uint64(0); n < pages; n += step {
			_, _ = p.Get(pager.Packs, n)
		}
	})
	for n := uint64(0); n < pages; n += step {
		assert.True(t, "it is in memory", p.Peek(pager.Packs, n) != nil)
	}
}

func TestPreloadReadsEachGroupOnce(t *testing.T) {
	const groups = 3
	p := coldTable(t, 2048, groups*pager.GroupPages, 1)
	reads := countReads(p, pager.Packs)
	p.Preload(func() {
		for _, n := range []uint64{70, 9, 140, 30, 100, 150} {
			_, _ = p.Get(pager.Packs, n)
		}
	})
	assert.Equal(t, "reads", *reads, groups)
}

func TestPreloadForReplayReadsNothingAhead(t *testing.T) {
	p := coldTable(t, 2048, pager.GroupPages, 1)
	p.Alone = true
	p.Preload(func() {
		_, _ = p.Get(pager.Packs, 9)
		_, _ = p.Get(pager.Packs, 30)
	})
	assert.True(t, "it is alone again", p.Alone)
	for n := range uint64(pager.GroupPages) {
		assert.Equal(t, fmt.Sprintf("page %d is in memory", n), p.Peek(pager.Packs, n) != nil, n == 9 || n == 30)
	}
}

func TestMissBesideTheLastOneReadsItsGroup(t *testing.T) {
	p := coldTable(t, 2048, 2*pager.GroupPages, 1)
	assert.Must(getIn(p, pager.Packs, pager.GroupPages+9))
	assert.Must(getIn(p, pager.Packs, 9))
	assert.True(t, "its group is in memory", p.Peek(pager.Packs, 30) != nil)
}

func TestLargeDirectoryIsReadAheadOnlyOnceMuchOfItIsNeeded(t *testing.T) {
	const pages, step = 20, 1000 // each has a page of the directory to itself
	p := coldTable(t, 2048, pages*step, step)
	reads := countReads(p, pager.Directory)
	assert.Must(getIn(p, pager.Packs, 0))
	assert.Equal(t, "pages in memory", p.Loaded(), 2)
	for n := range uint64(pages) {
		assert.Must(getIn(p, pager.Packs, n*step))
	}
	assert.True(t, fmt.Sprintf("%d reads", *reads), *reads < pages/2)
}

func TestFullMemoryTakesAFewAdjacentPagesWithoutTheirGroup(t *testing.T) {
	const budget, first, end = 1024, 28*pager.GroupPages - 2, 28*pager.GroupPages + 3
	p := coldTable(t, budget, 2*budget, 1)
	for n := range uint64(budget) {
		assert.Must(getIn(p, pager.Packs, n))
	}
	assert.Must(getIn(p, pager.Packs, first+1))
	p.Change(func() (err error) {
		for n := uint64(first); n < end; n++ {
			_, errPage := p.Get(pager.Packs, n)
			err = core.Worse(err, errPage)
		}
		return err
	})
	assert.True(t, "the next page is not in memory", p.Peek(pager.Packs, end) == nil)
}
