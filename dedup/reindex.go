package dedup

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// beginIndexing indexes the first part of the block table, and returns the job
// that does the rest, so that the time to open does not grow with the pool.
func (p *Pool) beginIndexing() (rest func()) {
	end := core.CeilDiv(uint64(p.meta.Blocks.End()), blocks.PerPage)
	eager := min(end, p.limits.eagerIndexPages)
	p.indexPages(0, eager)
	if eager == end {
		close(p.indexReady)
		return p.recheckDue.raise
	}
	return func() {
		if p.indexPages(eager, end) {
			close(p.indexReady)
			p.recheckDue.raise()
		}
	}
}

// indexPages reports false if the pool was hurried first.
func (p *Pool) indexPages(first, end uint64) bool {
	pace := p.newPacer()
	for n := first; n < end; n++ {
		if err := p.meta.Do(func() error { p.watchMemoryLocked(); return p.meta.Blocks.IndexPage(n) }); err != nil {
			p.logError("part of the block table cannot be indexed", err)
		}
		if !pace.step() {
			return false
		}
	}
	return true
}
