package dedup

import "go.uber.org/zap"

// eagerIndexPages is the part of the block table, 1 GiB of data, that Open
// indexes itself. The rest follows in the background, so that the time to
// open does not grow with the pool.
const eagerIndexPages = 1 << 30 / BlockSize / blocksPerPage

func (p *Pool) blockPages() uint64 {
	return ceilDiv(uint64(len(p.space.regions))*regionBlocks, blocksPerPage)
}

func (p *Pool) startIndexing() {
	end := p.blockPages()
	eager := min(end, eagerIndexPages)
	p.indexPages(0, eager)
	if eager == end {
		close(p.indexReady)
		return
	}
	p.workers.Go(func() {
		if p.indexPages(eager, end) {
			close(p.indexReady)
		}
	})
}

// indexPages adds the blocks of some pages of the block table to the index.
// It reports false if the pool began to close first.
func (p *Pool) indexPages(first, end uint64) bool {
	t, pace := p.pager.tables[tableBlocks], p.newPacer()
	var ahead page
	for n := first; n < end; n++ {
		p.mu.Lock()
		if t.Written.has(n) && p.pager.find(keyOf(tableBlocks, n)) == 0 {
			// Let the kernel fetch the page while others have the lock.
			off := t.offset(n)
			p.mu.Unlock()
			_, _ = t.file.ReadAt(ahead[:], off)
			p.mu.Lock()
		}
		if err := p.indexPageLocked(n); err != nil {
			p.log.Error("metadata is damaged; stop the daemon and run `vhost-dedup check --repair`", zap.Error(err))
		}
		p.mu.Unlock()
		if !pace.step() {
			return false
		}
	}
	return true
}

func (p *Pool) indexPageLocked(n uint64) error {
	pg, err := p.pager.get(tableBlocks, n)
	if err != nil {
		return err
	}
	for b := pbn(n * blocksPerPage); b < pbn((n+1)*blocksPerPage); b++ {
		if e := pg.blockEntry(b); e.refs > 0 {
			p.blocks.index.add(e.fingerprint, b)
		}
	}
	return nil
}
