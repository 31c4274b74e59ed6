package dedup

import "errors"

// fewBlocks between flushes mark a writer that waits for each.
const fewBlocks = 32

// allocateLocked returns a block for new content. It may release Pool.mu.
func (q *Queue) allocateLocked(bulk bool) (pbn, error) {
	// Searching a full pool is slow, so one verdict serves a whole pass.
	if q.full != nil {
		return 0, q.full
	}
	for settled := false; ; {
		b, err := q.pool.allocator.allocate(&q.cursor, bulk)
		if err == nil {
			if q.cursor.unwritten && q.flushesOften && q.unflushed < fewBlocks {
				q.primeExtentLocked()
			}
			q.cursor.unwritten = false
			return b, nil
		}
		if !errors.Is(err, ErrNoSpace) {
			return 0, err
		}
		if q.full = q.pool.awaitSpaceLocked(err, &settled); q.full != nil {
			return 0, q.full
		}
	}
}

// awaitSpaceLocked waits, without p.mu, for free blocks that are only held for
// the moment. If there are none it returns full.
func (p *Pool) awaitSpaceLocked(full error, settled *bool) error {
	releasing, inLimbo := p.releasing, p.space.inLimbo()
	p.mu.Unlock()
	defer p.mu.Lock()
	switch {
	case releasing != nil:
		<-releasing
		return nil
	case inLimbo && !*settled:
		*settled = true
		return p.settle()
	}
	return full
}

// primeExtentLocked writes zeros over the cursor's new extent, releasing Pool.mu.
// The first write to preallocated space changes the filesystem's metadata,
// which would otherwise double the cost of each of 256 small flushes.
func (q *Queue) primeExtentLocked() {
	p, c := q.pool, q.cursor
	q.cursor.blocks = blockMask{} // so that no other writer can take them meanwhile
	p.mu.Unlock()
	_, _ = p.device.WriteAt(p.zeros, c.extent.first().offset()) // the writes that count report their own errors
	p.mu.Lock()
	p.allocator.resume(&q.cursor, c)
}
