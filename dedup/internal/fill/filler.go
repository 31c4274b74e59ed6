// Package fill gives lazy volumes their content.
//
// A lazy volume's map has markers that stand for what its backing has. That is a kept
// volume, which a fetcher fills from a remote, on demand and in the background.
package fill

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/bulk"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// A remote is fetched in aligned pieces. One request to it costs as much as
// moving a piece, and the fill would fetch the rest of that soon anyway.
const (
	pieceBlocks = ioqueue.PieceBlocks
	// fetchBuffers hold a piece as it comes, as it is compressed, and as it is packed.
	fetchBuffers = 3
	// FetchMemory is what one piece under way costs.
	FetchMemory = fetchBuffers * blockstore.PackBytes
)

// Filler shares a number of fetches among a pool's fetchers. Pieces that requests wait
// for go first, then those ahead of them, and then the fills. It is safe for concurrent use.
type Filler struct {
	bulk.IO
	volumes    *volume.Set
	remotes    Remotes // may be nil
	maxFetches int
	jobs       sync.WaitGroup

	blocks, outages, failures, waiting atomic.Int64
	awaited                            atomic.Int32 // calls of Fill under way

	fetchers map[core.VolumeID]*fetcher // of the backings that have a pin; requires the ledger's lock

	// mu also guards the fetchers and fetches. It is never held with the ledger's lock.
	mu      sync.Mutex
	queued  []*fetch // a few for each parked request
	running int      // fetches that have memory
	urgent  int      // of those, the ones that began for a request
	changed chan struct{}
	locked  map[string]bool // references being pinned or unpinned

	memoryMu     sync.Mutex
	filling      int
	returnMemory func()
}

// New returns a filler that knows the pool's backings, and fetches nothing until it is asked.
func New(io bulk.IO, volumes *volume.Set, remotes Remotes, maxFetches int) *Filler {
	l := &Filler{IO: io, volumes: volumes, remotes: remotes, maxFetches: maxFetches, fetchers: map[core.VolumeID]*fetcher{}, locked: map[string]bool{}}
	l.Ledger.Exclusive(func(tx *ledger.Tx) {
		for state := range tx.Catalog.After(0) {
			if state.Pinned {
				l.addFetcher(tx, volumes.Get(tx, state.ID), 0)
			}
		}
	})
	return l
}

// Resume goes on with the fills that an earlier run has left.
func (l *Filler) Resume() {
	l.Ledger.Exclusive(func(*ledger.Tx) {
		for _, f := range l.fetchers {
			f.task.Wake()
		}
	})
}

// Wait follows the scheduler's Stop, and waits for the fetches under way.
func (l *Filler) Wait() { l.Scheduler.Wait(&l.jobs) }

// Stats are totals since New, but for Waiting and Running.
type Stats struct {
	Blocks, Outages, Failures, Waiting int64
	Running                            int // fetches that have memory
}

// Stats returns the current figures.
func (l *Filler) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Stats{l.blocks.Load(), l.outages.Load(), l.failures.Load(), l.waiting.Load(), l.running}
}

func (l *Filler) fetcherOf(backing core.VolumeID) (f *fetcher) {
	l.Ledger.Shared(func(*ledger.Tx) { f = l.fetchers[backing] })
	return f
}

// NoteRemoved follows the removal of any volume, which a Fill may be waiting for.
func (l *Filler) NoteRemoved(v *volume.Volume) {
	if f := l.fetcherOf(v.ID); f != nil {
		f.end()
	}
	l.tell(func() {})
}

// watch returns a channel that is closed at the next news.
func (l *Filler) watch() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

// tell makes a change under mu, and wakes those who watch.
func (l *Filler) tell(changeLocked func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if changeLocked(); l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

// until waits for tryLocked to succeed, which runs under mu.
func (l *Filler) until(ctx context.Context, tryLocked func() bool) error {
	for ctx.Err() == nil {
		changed := l.watch()
		l.mu.Lock()
		done := tryLocked()
		l.mu.Unlock()
		if done {
			return nil
		}
		if l.Scheduler.Step() {
			continue
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// lockRef keeps the release of an old pin from undoing a new one.
func (l *Filler) lockRef(ctx context.Context, ref string) (unlock func(), err error) {
	err = l.until(ctx, func() bool {
		free := !l.locked[ref]
		l.locked[ref] = true
		return free
	})
	return func() { l.tell(func() { delete(l.locked, ref) }) }, err
}

// chargeFetches has the memory of all fetches count against the budget while
// any backing is not filled.
func (l *Filler) chargeFetches() (done func()) {
	l.memoryMu.Lock()
	defer l.memoryMu.Unlock()
	if l.filling++; l.filling == 1 {
		l.returnMemory = l.Budget.Take(int64(l.maxFetches) * FetchMemory)
		l.Store.Buffers.Keep(l.maxFetches*fetchBuffers - blockstore.IdlePackBuffers)
	}
	return func() {
		l.memoryMu.Lock()
		defer l.memoryMu.Unlock()
		if l.filling--; l.filling == 0 {
			l.Store.Buffers.Keep(0)
			l.returnMemory()
		}
	}
}

// schedule makes a change under mu, and starts the fetches that may then run.
func (l *Filler) schedule(changeLocked func()) {
	var started []*fetch
	l.tell(func() {
		changeLocked()
		for _, urgent := range [...]bool{true, false} {
			l.queued = slices.DeleteFunc(l.queued, func(t *fetch) bool {
				f := t.fetcher
				// Each fetcher can always have one, so that a remote which hangs holds up no other.
				may := l.running < l.maxFetches || urgent && f.ownUrgent == 0
				if may = may && !f.resting && urgent == (len(t.waiters) > 0); may {
					t.beginLocked()
					started = append(started, t)
				}
				return may
			})
		}
	})
	for _, t := range started {
		l.Scheduler.Go(&l.jobs, t.run)
	}
}

// mayFillLocked leaves room for requests, and most of the link while any wait.
func (l *Filler) mayFillLocked() bool {
	if l.urgent > 0 {
		return l.running < l.maxFetches/4
	}
	return l.running < l.maxFetches-max(l.maxFetches/4, 1)
}
