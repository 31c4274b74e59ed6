package dedup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
)

// The rest after a failed call to a remote doubles, within these bounds.
const (
	firstOutageRest = 50 * time.Millisecond
	lastOutageRest  = 4 * time.Second
)

// A feed fetches the pieces of one backing, each once for all volumes that share it.
type feed struct {
	pool    *Pool
	backing *Volume
	ref     string
	size    int64
	ctx     context.Context //nolint:containedctx // ends when nothing needs the remote
	cancel  context.CancelFunc
	retry   signal

	opening chan struct{} // held to use remote
	remote  Remote

	done    atomic.Int64 // as in LazyInfo
	trouble atomic.Pointer[string]

	// These require the fetcher's mu.
	fetches map[core.LBN]*fetch // queued or running, by their first block
	urgent  int
	rest    time.Duration // zero unless there is an outage
	resting bool
	failure error     // the first since the fill last began, but for the remote's damage
	damage  error     // the first of that
	lost    int64     // bytes that it has cost the fill's current pass
	skipped bool      // that pass has left something out for another reason
	full    bool      // the last piece could not be stored
	missed  time.Time // when a request last lacked a piece
	batches uint64    // the pool's, when the fill last looked
}

// newFeed requires the pool's lock.
func newFeed(backing *Volume) *feed {
	f := &feed{
		pool: backing.pool, backing: backing, ref: backing.state.Ref, size: backing.state.Size,
		retry: make(signal, 1), opening: make(chan struct{}, 1), fetches: map[core.LBN]*fetch{},
	}
	if f.ctx, f.cancel = context.WithCancel(f.pool.fetcher.alive); backing.state.Flags&catalog.Dying != 0 {
		f.cancel()
	}
	return f
}

// feeds returns those of all backings that have a pin, oldest first.
func (p *Pool) feeds() (feeds []*feed) {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	for _, state := range p.meta.Catalog.All() {
		if state.Pinned {
			feeds = append(feeds, p.volumes[state.ID].feed)
		}
	}
	return feeds
}

// end stops all fetching. The requests that wait look their blocks up again.
func (f *feed) end() {
	f.cancel()
	f.pool.schedule(func() { f.resting = false })
}

// call runs work on the remote, which it opens first if need be.
func (f *feed) call(ctx context.Context, work func(Remote) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	if f.pool.fetcher.remotes == nil {
		return errNoRemotes
	}
	select {
	case f.opening <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	remote := f.remote
	if remote == nil {
		if remote, err = f.pool.fetcher.remotes.Open(ctx, f.ref); err == nil {
			f.remote = remote
		} else if errors.Is(err, ErrDamaged) {
			err = &RemoteDamageError{[]Range{{0, f.size}}, err}
		}
	}
	if <-f.opening; err == nil {
		err = work(remote)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return f.judge(err)
}

var (
	errOutage       = errors.New("the remote does not answer")
	errRemoteDamage = errors.New("fetch from the remote")
)

// judge notes the outcome of a call, and begins a rest if that shows an outage.
func (f *feed) judge(err error) error {
	p, r := f.pool, &f.pool.fetcher
	if errors.Is(err, ErrDamaged) {
		r.failures.Add(1)
		return fmt.Errorf("%w: %w", errRemoteDamage, err)
	}
	var before, rest time.Duration
	r.tell(func() {
		if before = f.rest; err == nil {
			f.rest = 0
		} else if !f.resting {
			rest = min(max(2*f.rest, firstOutageRest), lastOutageRest)
			f.rest, f.resting = rest, true
		}
	})
	if err == nil {
		if before > 0 {
			f.trouble.Store(nil)
			p.log.Info("the remote answers again", zap.String("version", f.ref))
		}
		return nil
	}
	r.outages.Add(1)
	if f.setTrouble(err); before == 0 {
		p.logError("a remote does not answer; the reads that need it wait", err, zap.String("version", f.ref))
	}
	if rest > 0 {
		p.spawn(&r.jobs, func() {
			p.rest(f.ctx, rest, nil)
			p.schedule(func() { f.resting = false })
		})
	}
	return errOutage
}

func (f *feed) setTrouble(err error) {
	text := err.Error()
	f.trouble.Store(&text)
}

// rest is sleep that a context or a signal can end.
func (p *Pool) rest(ctx context.Context, d time.Duration, wake signal) {
	if p.limits.manual != nil {
		return
	}
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	}
}

// givesWay reports whether the fill should rest before its next piece: guests have
// been served since the last, they lack nothing, and no user is waiting for a fill.
func (f *feed) givesWay(now time.Time) bool {
	const lately = time.Second
	f.pool.fetcher.mu.Lock()
	defer f.pool.fetcher.mu.Unlock()
	seen := f.batches
	f.batches = f.pool.batches.Load()
	return f.batches != seen && f.pool.fetcher.awaited.Load() == 0 && now.Sub(f.missed) > lately
}

// fetchLocked returns the fetch of the piece with a block, which it queues if there is none.
func (f *feed) fetchLocked(l core.LBN) *fetch {
	first := l - l%pieceBlocks
	if f.fetches[first] == nil {
		f.pool.fetcher.queued = append(f.pool.fetcher.queued, f.addFetchLocked(first))
	}
	return f.fetches[first]
}

// maxPiecesAhead follow a long run of reads. One follows any read.
const maxPiecesAhead = 8

// park has a detour wait for its piece, and then mails it back to its queue.
func (f *feed) park(d *detour) {
	p, r, first := f.pool, &f.pool.fetcher, core.LBN(d.Offset/BlockSize)
	p.schedule(func() {
		t := f.fetchLocked(first)
		t.waiters = append(t.waiters, d)
		r.waiting.Add(1)
		f.missed = time.Now()
		d.stopWaiting = context.AfterFunc(d.patience, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			if i := slices.Index(t.waiters, d); i >= 0 {
				t.waiters = slices.Delete(t.waiters, i, i+1)
				d.wake(ErrInterrupted)
			}
		})
		if d.Op != OpRead || f.full || f.rest > 0 {
			return
		}
		for i := range core.LBN(min(1+d.run/(pieceBlocks*BlockSize/2), maxPiecesAhead)) {
			if next := t.first + (i+1)*pieceBlocks; next < firstWhole(f.size) && len(r.queued) < 4*p.limits.fetches {
				f.fetchLocked(next)
			}
		}
	})
}
