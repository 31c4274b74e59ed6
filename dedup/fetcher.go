package dedup

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

// A remote is fetched in aligned pieces. One request to it costs as much as
// moving a piece, and the fill would fetch the rest of that soon anyway.
const (
	pieceBlocks = packBlocks
	// fetchBuffers hold a piece as it comes, as it is compressed, and as it is packed.
	fetchBuffers = 3
	fetchMemory  = fetchBuffers * packBytes
)

// fetcher shares limits.fetches among a pool's feeds. Pieces that requests wait for
// go first, then those ahead of them, and then the fills.
type fetcher struct {
	remotes Remotes
	jobs    sync.WaitGroup
	// alive ends when the pool closes, and unhurried when it prepares for that.
	alive, unhurried context.Context //nolint:containedctx // they are the pool's life
	stop, hurry      context.CancelFunc

	blocks, outages, failures, waiting atomic.Int64
	awaited                            atomic.Int32 // calls of Fill under way

	// mu also guards the feeds and fetches. It is never held with the pool's lock.
	mu      sync.Mutex
	queued  []*fetch // a few for each detour
	running int      // fetches that have memory
	urgent  int      // of those, the ones that began for a request
	changed chan struct{}
	locked  map[string]bool // references being pinned or unpinned

	memoryMu     sync.Mutex
	filling      int
	returnMemory func()
}

func (r *fetcher) init(remotes Remotes) {
	r.remotes, r.locked = remotes, map[string]bool{}
	r.alive, r.stop = context.WithCancel(context.Background())
	r.unhurried, r.hurry = context.WithCancel(r.alive)
}

// untilHurried returns a context that also ends when the pool is hurried.
func (r *fetcher) untilHurried(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	stop := context.AfterFunc(r.unhurried, cancel)
	return ctx, func() { stop(); cancel() }
}

// watch returns a channel that is closed at the next news.
func (r *fetcher) watch() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.changed == nil {
		r.changed = make(chan struct{})
	}
	return r.changed
}

// tell makes a change under mu, and wakes those who watch.
func (r *fetcher) tell(changeLocked func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if changeLocked(); r.changed != nil {
		close(r.changed)
		r.changed = nil
	}
}

// until waits for tryLocked to succeed, which runs under mu.
func (r *fetcher) until(ctx context.Context, manual scheduler, tryLocked func() bool) error {
	for ctx.Err() == nil {
		changed := r.watch()
		r.mu.Lock()
		done := tryLocked()
		r.mu.Unlock()
		if done {
			return nil
		}
		if manual != nil && manual.Step() {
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
func (r *fetcher) lockRef(ctx context.Context, ref string) (unlock func(), err error) {
	err = r.until(ctx, nil, func() bool {
		free := !r.locked[ref]
		r.locked[ref] = true
		return free
	})
	return func() { r.tell(func() { delete(r.locked, ref) }) }, err
}

// chargeFetches has the memory of all fetches count against the budget while
// any backing is not filled.
func (p *Pool) chargeFetches() (done func()) {
	r := &p.fetcher
	r.memoryMu.Lock()
	defer r.memoryMu.Unlock()
	if r.filling++; r.filling == 1 {
		r.returnMemory = p.takeMemory(int64(p.limits.fetches) * fetchMemory)
		p.packBuffers.keep(p.limits.fetches*fetchBuffers - idlePackBuffers)
	}
	return func() {
		r.memoryMu.Lock()
		defer r.memoryMu.Unlock()
		if r.filling--; r.filling == 0 {
			p.packBuffers.keep(0)
			r.returnMemory()
		}
	}
}

// schedule makes a change under mu, and starts the fetches that may then run.
func (p *Pool) schedule(changeLocked func()) {
	r := &p.fetcher
	var started []*fetch
	r.tell(func() {
		changeLocked()
		for _, urgent := range [...]bool{true, false} {
			r.queued = slices.DeleteFunc(r.queued, func(t *fetch) bool {
				f := t.feed
				// Each feed can always have one, so that a remote which hangs holds up no other.
				may := r.running < p.limits.fetches || urgent && f.urgent == 0
				if may = may && !f.resting && urgent == (len(t.waiters) > 0); may {
					t.beginLocked()
					started = append(started, t)
				}
				return may
			})
		}
	})
	for _, t := range started {
		p.spawn(&r.jobs, t.run)
	}
}

// mayFillLocked leaves room for requests, and most of the link while any wait.
func (p *Pool) mayFillLocked() bool {
	r, limit := &p.fetcher, p.limits.fetches
	if r.urgent > 0 {
		return r.running < limit/4
	}
	return r.running < limit-max(limit/4, 1)
}
