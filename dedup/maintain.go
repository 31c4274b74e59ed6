package dedup

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// tickInterval is how long a write stays unsynced at most when nobody flushes.
const tickInterval = time.Second

// maintenance is the pool's background work. Each job has a goroutine, so that
// none waits for another. They sleep without timers while the pool is idle, and
// Close stops them.
type maintenance struct {
	stop        chan struct{}
	hurried     atomic.Bool
	hushedUntil atomic.Pointer[time.Time]
	workers     sync.WaitGroup
	indexReady  chan struct{}

	syncDue, settleDue, checkpointDue, tidyDue, recheckDue signal
	compactDue, resizeDue, probeDue                        signal
	// ticking says that the jobs behind settleDue and tidyDue are awake. It
	// requires the pool's lock.
	ticking struct{ settle, tidy bool }
	// settling counts the ticks for which the journal's records have ended at one place.
	settling struct {
		records journal.Position
		quiet   int
	}
}

// signal wakes one goroutine. Signals that arrive meanwhile count as one.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// regionMemory is what 64 MiB of data cost beyond the pager: their summaries,
// the slot bits of their pages, and copies of those during a checkpoint. The
// index pays for it.
const regionMemory = 320

// start puts a recovered pool into service.
func (p *Pool) start() {
	m := p.meta
	p.stop, p.indexReady = make(chan struct{}), make(chan struct{})
	m.Blocks.Index = index.New(p.limits.indexBytes - int64(m.Space.Regions())*regionMemory)
	m.Share()
	p.warnIfFilling()
	feeds := p.feeds()
	var jobs []func()
	if p.limits.manual == nil {
		// Failures turn the pool read-only and are logged there.
		jobs = append(jobs,
			p.onSignal(&p.syncDue, func() { _ = m.Flush() }),
			p.onSignal(&p.checkpointDue, func() { _ = m.CheckpointIf(m.CheckpointDueLocked) }),
			p.onSignal(&p.settleDue, func() { p.tickWhile(p.settle) }),
			p.onSignal(&p.tidyDue, func() { p.tickWhile(p.tidy) }),
			p.onSignal(&p.recheckDue, p.recheckUntilSound),
			p.onSignal(&p.compactDue, func() { p.tickWhile(p.compactDueZones) }),
			p.onSignal(&p.resizeDue, p.resizeHostCache),
			p.onSignal(&p.probeDue, func() { p.probe(blocks.Block{}) }))
		volumes, _, _ := p.toCompact("")
		jobs = append(jobs, func() { p.compactAllOnce(volumes) })
	}
	jobs = append(jobs, p.leftovers(), p.beginIndexing())
	p.resizeHostCache()
	for _, job := range jobs {
		p.spawn(&p.workers, job)
	}
	for _, f := range feeds {
		f.start(0)
	}
	p.settleDue.raise()
	p.tidyDue.raise()
	if p.host != nil {
		p.probeDue.raise()
	}
}

// spawn runs job beside the caller.
func (p *Pool) spawn(running *sync.WaitGroup, job func()) {
	if p.limits.manual != nil {
		p.limits.manual.Go(job)
	} else {
		running.Go(job)
	}
}

// await waits for the jobs that spawn began.
func (p *Pool) await(running *sync.WaitGroup) {
	for p.limits.manual != nil && p.limits.manual.Step() {
		continue
	}
	running.Wait()
}

// onSignal makes a signal, and returns the job that answers it.
func (p *Pool) onSignal(s *signal, work func()) func() {
	*s = make(signal, 1)
	return func() {
		for {
			select {
			case <-*s:
				work()
			case <-p.stop:
				return
			}
		}
	}
}

func (p *Pool) stopMaintenance() {
	p.Hurry()
	p.fetcher.stop()
	close(p.stop)
	p.await(&p.workers)
}

// sleep reports false if the pool began to close first.
func (p *Pool) sleep(d time.Duration) bool {
	if p.limits.manual != nil {
		return true
	}
	select {
	case <-time.After(d):
		return true
	case <-p.stop:
		return false
	}
}

// sealLocked follows changes. It wakes the background work that they call for,
// and returns how far the journal must be written for them to outlive the process.
func (p *Pool) sealLocked() journal.Position {
	m := p.meta
	m.Blocks.Index.Publish()
	end := m.Journal.Seal()
	p.watchMemoryLocked()
	if m.SettledLocked() {
		return end
	}
	if !p.ticking.settle {
		p.ticking.settle = true
		p.settleDue.raise()
	}
	if !p.ticking.tidy {
		p.ticking.tidy = true
		p.tidyDue.raise()
	}
	if m.SyncDueLocked() {
		p.syncDue.raise()
	}
	if m.CheckpointDueLocked() {
		p.checkpointDue.raise()
	}
	return end
}

func (p *Pool) tickWhile(job func() (again bool)) {
	for p.sleep(tickInterval) && job() {
		continue
	}
}

// quietTicks is how long a slow disk may wait for the sync that only proves the
// one before. A guest's next flush does that for nothing.
const quietTicks = 5

func (p *Pool) settle() (again bool) {
	m, s := p.meta, &p.settling
	m.Mu.Lock()
	if s.quiet++; s.records != m.Journal.Records {
		s.records, s.quiet = m.Journal.Records, 0
	}
	sync := m.Settle
	if m.SyncsSlowlyLocked() && s.quiet < quietTicks {
		sync = m.Flush
	}
	m.Mu.Unlock()
	_ = sync() // one that lacked room is tried again
	m.Mu.Lock()
	defer m.Mu.Unlock()
	p.ticking.settle = m.FailureLocked() == nil && !m.SettledLocked()
	return p.ticking.settle
}

// tidy watches the pool's space, and gives the host what is not needed.
func (p *Pool) tidy() (again bool) {
	m := p.meta
	m.Mu.Lock()
	m.Space.Tick()
	// Until the pool has settled, blocks in limbo may yet empty an extent.
	proven, failed := m.Journal.Proven, m.FailureLocked() != nil
	m.Mu.Unlock()
	if failed {
		return false
	}
	_ = m.Measure() // the write that needs room reports a failure
	p.warnIfFilling()
	again = p.giveBack(false, p.newPacer().step)
	_ = m.CheckpointIf(func() bool { return m.Maps.Freed > maps.SpareNodes && m.SettledLocked() })

	m.Mu.Lock()
	defer m.Mu.Unlock()
	if p.gatherDueLocked() {
		p.compactDue.raise()
	}
	p.ticking.tidy = again || proven < m.Journal.Records
	return p.ticking.tidy
}

func (p *Pool) giveBack(all bool, pace func() bool) (waiting bool) {
	waiting, err := p.meta.Host.GiveBack(all, pace)
	if err != nil {
		p.log.Warn("could not give free space back to the host", zap.Error(err))
	}
	return waiting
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
