package fill

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
	"vhost-dedup/internal/base/backoff"
)

// A fetcher fetches the pieces of one backing, each once for all volumes that share it.
type fetcher struct {
	*Filler
	backing *volume.Volume
	ref     string
	size    int64
	ctx     context.Context //nolint:containedctx // ends when nothing needs the remote
	cancel  context.CancelFunc
	task    *background.Task // nil without remotes

	opening chan struct{} // held to use remote
	remote  Remote

	done     atomic.Int64 // as in Info
	trouble  atomic.Pointer[string]
	onDemand atomic.Bool // as in Pull

	// These require the Filler's mu.
	fetches   map[core.LBN]*fetch // queued or running, by their first block
	ownUrgent int
	outage    backoff.Backoff
	resting   bool
	failure   error // the first since the fill last began, but for the remote's damage
	damage    error // the first of that
	lost      int64 // bytes that it has cost the fill's current pass
	skipped   bool  // that pass has left something out for another reason
	full      error // why the last piece could not be stored
	fullAt    time.Time
	missed    time.Time // when a request last lacked a piece
}

// addFetcher takes the time for which its fill leaves the remote to others.
func (l *Filler) addFetcher(tx *ledger.Tx, backing *volume.Volume, delay time.Duration) *fetcher {
	state := backing.State(tx)
	f := &fetcher{
		Filler: l, backing: backing, ref: state.Ref, size: state.Size, opening: make(chan struct{}, 1), fetches: map[core.LBN]*fetch{},
		outage: backoff.Backoff{First: 50 * time.Millisecond, Last: 4 * time.Second},
	}
	if f.ctx, f.cancel = context.WithCancel(l.Scheduler.Running()); state.Flags&catalog.Dying != 0 {
		f.cancel()
	}
	if l.remotes != nil {
		f.task = l.Scheduler.Add("fill", 0, f.newStages(delay).run)
	}
	l.fetchers[backing.ID] = f
	return f
}

// end stops all fetching. The requests that wait look their blocks up again.
func (f *fetcher) end() {
	f.cancel()
	f.task.Wake()
	f.schedule(func() { f.resting = false })
}

// Info describes a volume's need of a remote.
type Info struct {
	Ref string // of the version that it needs; empty once it needs none
	// Done of Total bytes of that version lie behind the fill, as it last reckoned.
	// Volume.Unfetched is exact.
	Done, Total int64
	// Trouble is why fetching stands still or last failed, or "".
	Trouble string
}

// Info takes a volume's backing, which may be none.
func (l *Filler) Info(_ *ledger.Tx, backing core.VolumeID) Info {
	f := l.fetchers[backing]
	if f == nil {
		return Info{}
	}
	info := Info{Ref: f.ref, Done: f.done.Load(), Total: f.size}
	if trouble := f.trouble.Load(); trouble != nil {
		info.Trouble = *trouble
	}
	return info
}

// fetchLocked returns the fetch of the piece with a block, which it queues if there is none.
func (f *fetcher) fetchLocked(l core.LBN) *fetch {
	first := l - l%pieceBlocks
	if f.fetches[first] == nil {
		f.queued = append(f.queued, f.addFetchLocked(first))
	}
	return f.fetches[first]
}

// A waiter is a parked request, while a fetch has it.
type waiter struct {
	*ioqueue.Parked
	stop func() bool // its watch on the request's context
}

func (l *Filler) wakeLocked(w *waiter, unstored *ioqueue.Unstored, err error) {
	w.stop()
	l.waiting.Add(-1)
	w.Wake(unstored, err)
}

// maxPiecesAhead follow a long run of reads. One follows any read.
const maxPiecesAhead = 8

// RefetchAfter is how long a write that waits for room is refused without a new fetch of its
// piece. It is tried many times a second, and a store may charge for each.
const RefetchAfter = 10 * time.Second

// Await implements ioqueue.Fetcher.
func (l *Filler) Await(p *ioqueue.Parked) {
	f := l.fetcherOf(p.Backing)
	if f == nil {
		p.Wake(nil, nil)
		return
	}
	l.schedule(func() {
		if p.Patient && p.Op != ioqueue.OpRead && errors.Is(f.full, core.ErrNoSpace) && time.Since(f.fullAt) < RefetchAfter {
			p.Wake(&ioqueue.Unstored{Cause: f.full, Release: func() {}}, nil)
			return
		}
		t, w := f.fetchLocked(p.Blocks().Lo), &waiter{Parked: p}
		t.waiters = append(t.waiters, w)
		l.waiting.Add(1)
		f.missed = time.Now()
		w.stop = context.AfterFunc(p.Context(), func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if i := slices.Index(t.waiters, w); i >= 0 {
				t.waiters = slices.Delete(t.waiters, i, i+1)
				l.wakeLocked(w, nil, core.ErrInterrupted)
			}
		})
		if p.Op != ioqueue.OpRead || f.full != nil || f.outage.Failing() {
			return
		}
		for i := range core.LBN(min(1+p.StreamBytes()/(blockstore.PackBytes/2), maxPiecesAhead)) {
			if next := t.first + (i+1)*pieceBlocks; next < core.BlockAfter(f.size) && len(l.queued) < 4*l.maxFetches {
				f.fetchLocked(next)
			}
		}
	})
}
