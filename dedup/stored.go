package dedup

import (
	"io"
	"unsafe"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/internal/base/offheap"
)

// eachStored visits the blocks from an ID on, under the pool's lock, but for those
// whose pages are damaged. Soon after visit says false, it returns where to go
// on; at the end, zero.
func (p *Pool) eachStored(from core.BlockID, yield func() error, visit func(blocks.Block) (more bool)) (next core.BlockID, err error) {
	m, more := p.meta, true
	for next = from; next != 0 && more && err == nil; {
		err = m.Do(func() error {
			for end := next + blocks.PerPage; next < end; next++ {
				b, err := m.Blocks.Get(next)
				if core.IsObstacle(err) {
					return err
				}
				if b.ID != 0 {
					more = visit(b) && more
				}
			}
			if next >= m.Blocks.End() {
				next = 0
			}
			return nil
		})
		if err == nil && next/blocks.PerPage%256 == 255 {
			err = yield()
		}
	}
	return next, err
}

// sweepStored reads every stored block from a device, a batch at a time and in
// the order of that device, and gives visit each outcome. A block may have been
// freed or moved by then. Each counts as one unit of the job.
func (j *longJob) sweepStored(device io.ReaderAt, visit func(b blocks.Block, failure error) error) error {
	const blockBytes = int64(unsafe.Sizeof(blocks.Block{}))
	const slack = 2 * blocks.PerPage // that eachStored may visit when it is told to stop
	p := j.pool
	p.meta.Mu.Lock()
	stored := p.meta.Blocks.Count()
	p.meta.Mu.Unlock()
	bytes := p.memoryForJob(min((stored+2*slack)*blockBytes, 64<<20))
	room, err := offheap.Make[blocks.Block](int(bytes / blockBytes))
	if err != nil {
		return err
	}
	defer p.takeMemory(bytes)()
	defer offheap.Free(room)
	sweep := ledger.Sweep{
		From: device, Gap: seekBlocks, Pace: func(n int) error { return j.advance(int64(n)) },
		Visit: func(b blocks.Block, _ []byte, failure error) error { return visit(b, failure) },
	}
	for next := blocks.FirstID; next != 0; {
		batch := room[:0]
		next, err = p.eachStored(next, func() error { return j.advance(0) }, func(b blocks.Block) bool {
			if b.Location.PBN() != 0 {
				batch = append(batch, b)
			}
			return len(batch) < len(room)-slack
		})
		if err == nil {
			err = p.meta.Sweep(batch, sweep)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
