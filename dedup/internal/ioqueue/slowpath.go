package ioqueue

import (
	"slices"
	"sync"

	"vhost-dedup/dedup/internal/ledger"
)

// A slowPath takes work that would have to wait away from a queue's event loop, and
// posts the results back. Each kind of work has its own, so that a read waits
// for no checkpoint, and a flush for no discard. What a queue has under way
// bounds its length.
type slowPath[T any] struct {
	queue      *Queue
	run        func([]T)
	work       func() // the method of that name, which takes an allocation to bind
	maxWorkers int
	batch      int // items that a worker takes at a time

	gathered []T // since the last dispatch; the loop's own

	mu      sync.Mutex
	waiting []T
	workers int
	spare   []T
}

func (l *slowPath[T]) init(q *Queue, maxWorkers, batch int, run func([]T)) {
	l.queue, l.run, l.work, l.maxWorkers, l.batch = q, run, l.drain, maxWorkers, batch
}

func (l *slowPath[T]) add(item T) { l.gathered, l.queue.slow.used = append(l.gathered, item), true }

// dispatch starts what was gathered, and reports whether there was any.
func (l *slowPath[T]) dispatch() bool {
	if len(l.gathered) == 0 {
		return false
	}
	l.mu.Lock()
	l.waiting = append(l.waiting, l.gathered...)
	added := min((len(l.gathered)-1)/l.batch+1, l.maxWorkers-l.workers)
	l.workers += added
	l.mu.Unlock()
	l.gathered = l.gathered[:0]
	for range added {
		l.queue.engine.Scheduler.Go(&l.queue.helpers, l.work)
	}
	return true
}

func (l *slowPath[T]) drain() {
	l.mu.Lock()
	defer l.mu.Unlock()
	taken := l.spare
	for l.spare = nil; len(l.waiting) > 0; {
		n := min(len(l.waiting), l.batch)
		taken, l.waiting = append(taken[:0], l.waiting[:n]...), slices.Delete(l.waiting, 0, n)
		l.mu.Unlock()
		l.run(taken)
		l.mu.Lock()
	}
	l.spare = taken
	l.workers--
}

// preload reads the metadata of all slots at once. They still go on in their order, which
// gives a volume's new blocks their IDs in order.
func (q *Queue) preload(batch []*slot) {
	if len(batch) < 2 {
		return
	}
	q.engine.Ledger.Preload(func(tx *ledger.Tx) {
		state := q.volume.State(tx)
		for _, s := range batch {
			_, _ = tx.Resolve(state, s.lbn)
		}
	})
}

// slowPaths are a queue's.
type slowPaths struct {
	lookups, rereads, commits, allocations, probes slowPath[*slot]
	prefetches                                     slowPath[prefetchJob]
	flushes, unmaps                                slowPath[*Request]
	used                                           bool // since the last dispatch
}

func (l *slowPaths) init(q *Queue) {
	const all = 1 << 20
	l.lookups.init(q, 8, 8, q.lookUpSlowly)
	l.rereads.init(q, 2, 1, q.reread)
	l.commits.init(q, 4, 64, q.commitSlowly)
	l.allocations.init(q, 1, all, q.placeSlowly)
	l.probes.init(q, 1, all, q.awaitProbe)
	l.prefetches.init(q, 1, all, q.prefetch)
	l.flushes.init(q, 1, all, q.runFlushes)
	l.unmaps.init(q, 1, all, q.runUnmaps)
}

func (l *slowPaths) dispatch() (busy bool) {
	if !l.used {
		return false
	}
	l.used = false
	if q, waits := l.lookups.queue, len(l.lookups.gathered)+len(l.commits.gathered); q.guest && waits > 0 {
		q.engine.Budget.NoteGuestWaits(waits)
	}
	for _, slots := range [...]*slowPath[*slot]{&l.lookups, &l.rereads, &l.commits, &l.allocations, &l.probes} {
		busy = slots.dispatch() || busy
	}
	busy = l.prefetches.dispatch() || busy
	busy = l.flushes.dispatch() || busy
	return l.unmaps.dispatch() || busy
}
