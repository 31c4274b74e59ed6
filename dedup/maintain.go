package dedup

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// tickInterval is how long a write stays unsynced at most when nobody flushes.
const tickInterval = time.Second

// maintenance is the pool's background work. Close stops its goroutines.
// They sleep without timers while the pool is idle.
type maintenance struct {
	stop          chan struct{}
	workers       sync.WaitGroup
	syncDue       signal
	checkpointDue signal
	changed       signal
	ticking       atomic.Bool
	indexReady    chan struct{}
}

// signal wakes one goroutine. Signals that arrive meanwhile count as one.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// start puts a recovered pool into service.
func (p *Pool) start() {
	p.stop, p.indexReady = make(chan struct{}), make(chan struct{})
	p.blocks.index = newIndex(p.limits.indexBytes - int64(len(p.space.regions))*regionMemory)
	_ = p.nodes.reserve(0) // a full filesystem is reported by the write that needs room
	p.warnIfFillingLocked()
	leftovers := p.hiddenVolumes()
	if p.limits.manual {
		p.indexPages(0, p.blockPages())
		close(p.indexReady)
		p.removeAll(leftovers)
		return
	}
	p.syncDue, p.checkpointDue, p.changed = make(signal, 1), make(signal, 1), make(signal, 1)
	p.startIndexing()
	// Failures turn the pool read-only and are logged there.
	p.onSignal(p.syncDue, func() { _ = p.flush() })
	p.onSignal(p.checkpointDue, func() { _ = p.checkpointIf(p.checkpointDueLocked) })
	p.onSignal(p.changed, p.tickUntilIdle)
	p.workers.Go(func() { p.removeAll(leftovers) })
	p.changed.raise()
}

func (p *Pool) onSignal(s signal, work func()) {
	p.workers.Go(func() {
		for {
			select {
			case <-s:
				work()
			case <-p.stop:
				return
			}
		}
	})
}

func (p *Pool) stopMaintenance() {
	close(p.stop)
	p.workers.Wait()
}

// sleep reports false if the pool began to close first.
func (p *Pool) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-p.stop:
		return false
	}
}

func (p *Pool) stopping() bool {
	select {
	case <-p.stop:
		return true
	default:
		return false
	}
}

// scheduleLocked wakes whatever background work the latest changes call for.
func (p *Pool) scheduleLocked() {
	if p.journal.proven >= p.journal.records {
		return
	}
	if !p.ticking.Load() {
		p.changed.raise()
	}
	if p.backlogLocked() >= p.limits.syncBlocks {
		p.syncDue.raise()
	}
	if p.checkpointDueLocked() {
		p.checkpointDue.raise()
	}
}

func (p *Pool) tickUntilIdle() {
	p.ticking.Store(true)
	for p.sleep(tickInterval) {
		if p.settle() != nil {
			return
		}
		p.mu.Lock()
		p.space.tick++
		p.warnIfFillingLocked()
		p.mu.Unlock()
		waiting := p.returnSpace(false)

		p.mu.Lock()
		idle := !waiting && p.journal.proven >= p.journal.records
		p.ticking.Store(!idle)
		p.mu.Unlock()
		if idle {
			return
		}
	}
}

// spaceWarnings are the shares of its space, in percent, at which a pool warns.
var spaceWarnings = [...]int64{80, 90, 95, 99}

func (p *Pool) warnIfFillingLocked() {
	used, free := p.space.used, p.allocator.freeBlocks()
	percent := 100 - 100*free/max(used+free, 1)
	// The margin keeps a pool that hovers at a mark from repeating itself.
	for p.fullness > 0 && percent < spaceWarnings[p.fullness-1]-2 {
		p.fullness--
	}
	warned := p.fullness
	for p.fullness < len(spaceWarnings) && percent >= spaceWarnings[p.fullness] {
		p.fullness++
	}
	if p.fullness > warned {
		p.log.Warn("pool is low on space; trim or delete volumes, or make room on the host",
			zap.Int64("percent_full", percent), zap.Int64("free_bytes", free*BlockSize))
	}
}

// WaitIndex waits until the pool knows the fingerprints of its blocks again.
// Before that, a large pool that was just opened may store a duplicate twice.
func (p *Pool) WaitIndex(ctx context.Context) error {
	select {
	case <-p.indexReady:
		return nil
	case <-p.stop:
		return errClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}
