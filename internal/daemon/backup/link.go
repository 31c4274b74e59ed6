package backup

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"vhost-dedup/internal/store"
)

// idleTime is how long a store stays open, and has its memory, after its last use.
const idleTime = time.Minute

// maxBackups leaves one of a Store's three pushes to migratable volumes.
const maxBackups = 2

// A Link is the pool's way to one store.
type Link struct {
	stores    *Stores
	id        string
	inherited []store.ID // pins that another pool may need, and that are never released

	trouble atomic.Pointer[string]
	outages atomic.Int64
	backups *semaphore.Weighted

	// These require the Stores' mu.
	access store.Access        // the newest
	pins   map[string]store.ID // by reference; each may exist in the store
	holds  int                 // from Connect
	calls  int                 // that use open, or are opening it
	jobs   int                 // of those, the long ones

	unpinned map[string]string // of pins, those that the store has refused, and why
	pinning  map[string]bool   // references whose pin is being made or released
	stuck    map[string]bool   // references whose release the store has refused

	open         *store.Store
	openedWith   store.Access
	opening      bool
	returnMemory func()
	idle         *time.Timer
	current      context.Context // ends when open is given up; a call may read it without mu
	outdate      context.CancelFunc
}

func (s *Stores) newLink(id string) *Link {
	return &Link{stores: s, id: id, pins: map[string]store.ID{}, backups: semaphore.NewWeighted(maxBackups)}
}

// A job may take long. It must end when its context does.
type job func(context.Context, *store.Store) error

var errOutdated = errors.New("the store has failed at the address or with the credentials that this began with, and the pool has newer ones; try again")

// Use runs a job with the store as the newest access opens it.
func (l *Link) Use(ctx context.Context, work job) error { return l.run(ctx, true, work) }

// usePush is Use for a push. One that is urgent waits for no backup to end.
func (l *Link) usePush(ctx context.Context, urgent bool, work job) error {
	if urgent {
		return l.run(ctx, false, work)
	}
	if err := l.backups.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.backups.Release(1)
	return l.Use(ctx, work)
}

func (l *Link) run(ctx context.Context, newest bool, work job) error {
	return l.use(ctx, 1, newest, func(open *store.Store) error {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		defer context.AfterFunc(l.current, func() { cancel(errOutdated) })()
		err := work(ctx, open)
		if err != nil && errors.Is(context.Cause(ctx), errOutdated) {
			return errOutdated
		}
		return err
	})
}

// Call is Use for a few requests. It makes do with an older access while a long
// job has that, since two Stores cannot share a cache and guests must not wait.
// If that access fails, it ends the jobs: they may be waiting for such a call.
func (l *Link) Call(ctx context.Context, work func(*store.Store) error) error {
	return l.use(ctx, 0, false, work)
}

func (l *Link) use(ctx context.Context, jobs int, newest bool, work func(*store.Store) error) error {
	var open *store.Store
	var access store.Access
	err := l.stores.until(ctx, func() bool {
		stale := l.open != nil && (!l.openedWith.Equal(l.access) || l.current.Err() != nil)
		if stale && l.trouble.Load() != nil {
			l.outdate()
		}
		if l.opening || stale && l.calls > 0 && (newest || l.jobs == 0 || l.current.Err() != nil) {
			return false
		}
		if stale && l.calls == 0 {
			l.closeLocked()
		}
		open, access, l.opening = l.open, l.access, l.open == nil
		l.calls, l.jobs = l.calls+1, l.jobs+jobs
		return true
	})
	if err != nil {
		return err
	}
	defer l.leave(jobs)
	if open == nil {
		if open, err = l.dial(ctx, access); err != nil {
			return err
		}
	}
	return work(open)
}

// leave ends a call. One that has outlasted the last pin has also kept the secrets.
func (l *Link) leave(jobs int) {
	unused := false
	l.stores.tell(func() {
		if l.calls, l.jobs = l.calls-1, l.jobs-jobs; l.calls == 0 && l.idle != nil {
			l.idle.Reset(idleTime)
		}
		unused = l.calls+l.holds+len(l.pins) == 0
	})
	if unused && !l.carries() {
		l.stores.Sweep()
	}
}

var errOtherStore = errors.New("it is not the store that was at this address before")

// dial ends the link's opening.
func (l *Link) dial(ctx context.Context, access store.Access) (*store.Store, error) {
	s := l.stores
	open, err := store.Open(ctx, access, store.Options{
		CacheDir: CacheDir(s.Dir), Memory: s.Memory, OnOutage: func(cause error) { l.note(access.String(), cause) },
		OnMended: s.pool.NoteMended,
	})
	if err == nil && open.ID() != l.id {
		open.Close()
		err = fmt.Errorf("store %s: %w", access, errOtherStore)
	}
	if err != nil {
		s.tell(func() { l.opening = false })
		return nil, err
	}
	l.note(access.String(), nil)
	returnMemory := s.pool.Charge(s.Memory)
	s.tell(func() {
		l.open, l.openedWith, l.opening, l.returnMemory = open, access, false, returnMemory
		l.current, l.outdate = context.WithCancel(context.Background())
		l.idle = time.AfterFunc(idleTime, l.closeIfIdle)
	})
	return open, nil
}

func (l *Link) closeIfIdle() {
	l.stores.tell(func() {
		if l.calls == 0 {
			l.closeLocked()
		}
	})
}

func (l *Link) closeLocked() {
	if l.stores.past.Outages += l.outages.Swap(0); l.open == nil {
		return
	}
	l.stores.past.add(l.open.Stats())
	l.idle.Stop()
	l.open.Close()
	l.returnMemory()
	l.open, l.idle = nil, nil
}

// note begins an outage, or with no cause ends it. The store calls it under a
// lock that Stats takes under ours, so it takes none.
func (l *Link) note(address string, cause error) {
	s := l.stores
	if cause == nil {
		if l.trouble.Swap(nil) != nil {
			s.Log.Info("the store answers again", zap.String("store", address))
		}
		return
	}
	if l.trouble.Swap(new(cause.Error())) != nil {
		return
	}
	l.outages.Add(1)
	s.Log.Warn("the store does not answer; what needs it waits", zap.String("store", address), zap.Error(cause))
	if s.Outage != nil {
		s.Outage(address, cause)
	}
}

func (l *Link) address() string {
	l.stores.mu.Lock()
	defer l.stores.mu.Unlock()
	return l.access.String()
}
