// Package backup joins a pool to stores. It pushes and pulls volumes, feeds lazy
// ones, repairs for a scrub, and keeps the secrets that the last two need.
package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// Directories in the pool's.
const (
	recordsName = "stores"
	cacheName   = "store-cache"
)

// Options are for New.
type Options struct {
	Dir    string // the pool's
	Memory int64  // as in dedup.Options; each store takes a part while it is open
	Log    *zap.Logger
	// Outage, if set, is told when a store ceases to answer. It must be quick.
	Outage func(address string, cause error)
}

// Stores are those that one pool uses. It is the pool's dedup.Remotes, so it is
// made before the pool is opened, and closed after it.
type Stores struct {
	Options
	pool      *dedup.Pool
	lastFound atomic.Pointer[string] // by hasVolumeIn, which tries that volume first
	bound     chan struct{}          // closed once pool is set
	home      string                 // set with pool; see record

	// mu also guards the links. It is taken before the pool's lock, and never held
	// across a request.
	mu       sync.Mutex
	links    map[string]*Link     // by the store's ID
	past     Stats                // of what has been closed
	failedAt map[string]time.Time // by address; see noteUnreachable
	changed  chan struct{}        // closed at the next change to a link
}

// Stats are totals of all stores since New.
type Stats struct {
	Requests, BytesSent, BytesReceived int64
	Outages                            int64
	Unreachable                        int64 // stores whose last request failed
	FailedPushes                       int64
}

func (s *Stats) add(o store.Stats) {
	s.Requests += o.Requests
	s.BytesSent += o.BytesSent
	s.BytesReceived += o.BytesReceived
}

// New touches no file. Bind must follow as soon as the pool is open.
func New(o Options) *Stores {
	o.Log = cmp.Or(o.Log, zap.NewNop())
	o.Memory = min(max(cmp.Or(o.Memory, dedup.DefaultMemory)/4, store.MinMemory), store.DefaultMemory)
	return &Stores{Options: o, bound: make(chan struct{}), links: map[string]*Link{}, failedAt: map[string]time.Time{}, changed: make(chan struct{})}
}

// Bind reads what the pool remembers of its stores, and lets its calls through.
func (s *Stores) Bind(pool *dedup.Pool) {
	s.pool, s.home = pool, ownership.HomeOf(s.Dir).Path
	s.load()
	close(s.bound)
	s.Sweep()
}

// Close follows the pool's.
func (s *Stores) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		l.closeLocked()
	}
}

// Connect proves an access, which then replaces any that the pool had for that
// store. The caller must Release the link.
//
// A replica has its original's ID, and may lack what lazy volumes and jobs need. So
// while there are any, another place is refused.
func (s *Stores) Connect(ctx context.Context, access store.Access) (*Link, error) {
	l, err := s.connect(ctx, access, false)
	if _, failed := errors.AsType[openError](err); failed && ctx.Err() == nil && !errors.Is(err, store.ErrWrongKey) {
		s.noteUnreachable(access.String(), err)
	}
	return l, err
}

// An openError is a store that could not be opened.
type openError struct{ error }

func (e openError) Unwrap() error { return e.error }

// ConnectToRead is Connect for a restore, whose credentials may allow no more than
// reading. They do not replace working ones that the ownership of volumes is written with.
func (s *Stores) ConnectToRead(ctx context.Context, access store.Access) (*Link, error) {
	s.mu.Lock()
	var writers []store.Access
	for _, l := range s.links {
		if l.access.SamePlace(access) && !l.access.Equal(access) && l.carries() {
			writers = append(writers, l.access)
		}
	}
	s.mu.Unlock()
	if len(writers) > 0 && sameStore(ctx, access, writers[0]) {
		access = writers[0]
	}
	return s.connect(ctx, access, false)
}

// sameStore reports whether both accesses work, and lead to one store.
func sameStore(ctx context.Context, accesses ...store.Access) bool {
	var ids []string
	for _, access := range accesses {
		probe, err := store.Open(ctx, access, store.Options{Memory: store.MinMemory})
		if err != nil {
			return false
		}
		ids = append(ids, probe.ID())
		probe.Close()
	}
	return len(slices.Compact(ids)) == 1
}

// Follow is Connect for a store that may have moved. It takes another place that
// has the versions of all lazy volumes, unless volumes migrate through it.
func (s *Stores) Follow(ctx context.Context, access store.Access) (*Link, error) {
	return s.connect(ctx, access, true)
}

func (s *Stores) connect(ctx context.Context, access store.Access, moved bool) (*Link, error) {
	// Only the store can say which it is, and its cache may be in use.
	probe, err := store.Open(ctx, access, store.Options{Memory: store.MinMemory})
	if err != nil {
		return nil, openError{err}
	}
	defer probe.Close()
	if moved {
		if err := s.checkMove(ctx, probe, access); err != nil {
			return nil, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.past.add(probe.Stats())
	delete(s.failedAt, access.String())
	l := cmp.Or(s.links[probe.ID()], s.newLink(probe.ID()))
	switch {
	case s.links[l.id] == nil, l.access.SamePlace(access):
	case l.carries():
		return nil, l.errCarriesLocked()
	case !moved && l.holds+len(l.pins) > 0:
		return nil, fault.Conflict.Errorf(`the pool is using this store, or a copy of it, at another address or endpoint (%s); `+
			`if it has moved, run "vhost-dedup store refresh"; a copy must wait until no lazy volume or job needs the original`, l.access)
	}
	if !l.access.Equal(access) {
		if err := l.saveLocked(access, l.pins); err != nil {
			return nil, err
		}
	}
	l.note(access.String(), nil)
	s.links[l.id] = l
	l.holds++
	return l, nil
}

func (s *Stores) checkMove(ctx context.Context, to *store.Store, access store.Access) error {
	s.mu.Lock()
	var pins map[string]store.ID // which is replaced, and never changed
	if l := s.links[to.ID()]; l != nil && !l.access.SamePlace(access) {
		pins = l.pins
	}
	s.mu.Unlock()
	if len(pins) == 0 {
		return nil
	}
	for ref, name := range s.lazyVolumes() {
		id, pinned := pins[ref]
		if !pinned {
			continue
		}
		_, err := to.FindPin(ctx, id)
		if errors.Is(err, store.ErrNotFound) {
			_, err = to.Find(ctx, parseRef(ref).version)
		}
		if err != nil {
			return fmt.Errorf("store %s cannot serve the lazy volume %s: %w", access, name, err)
		}
	}
	return nil
}

// Release ends a use that Connect began.
func (l *Link) Release() {
	l.stores.tell(func() { l.holds-- })
	l.stores.Sweep()
}

// Needed reports whether a volume has its base in the store or migrates through it, or the pool has a pin.
func (l *Link) Needed() bool {
	l.stores.mu.Lock()
	defer l.stores.mu.Unlock()
	return len(l.pins) > 0 || l.stores.needed(l.id)
}

func (s *Stores) needed(id string) bool {
	inUse, _ := ownership.StoresInUse(s.Dir)
	return inUse(id) || s.hasVolumeIn(id)
}

// Sweep deletes the secrets of the stores that nothing needs any more.
func (s *Stores) Sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, l := range s.links {
		if l.holds+l.calls+len(l.pins) > 0 || s.needed(id) {
			continue
		}
		l.closeLocked()
		delete(s.links, id)
		if err := l.erase(); err != nil {
			s.Log.Warn("cannot delete the secrets of a store that is no longer needed", zap.Error(err))
		}
	}
}

// holdAll is Connect for every store that the pool knows.
func (s *Stores) holdAll() (links []*Link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.links {
		l.holds++
		links = append(links, l)
	}
	slices.SortFunc(links, func(a, b *Link) int { return cmp.Compare(a.id, b.id) })
	return links
}

// Stats returns the current totals.
func (s *Stores) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	total := s.past
	for _, l := range s.links {
		if l.open != nil {
			total.add(l.open.Stats())
		}
		total.Outages += l.outages.Load()
	}
	total.Unreachable = int64(len(s.unreachableLocked()))
	return total
}

// Place is a version, for people.
type Place struct {
	Version string // NAME@NUMBER
	Address string // empty if the pool has lost it
	Trouble string // why the store's last request failed, if it did
}

// Describe takes a reference from a dedup.VolumeInfo.
func (s *Stores) Describe(text string) Place {
	r := parseRef(text)
	place := Place{Version: r.version.String()}
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.links[r.store]; l != nil {
		place.Address = l.access.String()
		if trouble := l.trouble.Load(); trouble != nil {
			place.Trouble = *trouble
		}
	}
	return place
}

// CacheDir returns a pool's store.Options.CacheDir.
func CacheDir(pool string) string { return filepath.Join(pool, cacheName) }

// tell makes a change under mu, and wakes those who wait for one.
func (s *Stores) tell(changeLocked func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	changeLocked()
	close(s.changed)
	s.changed = make(chan struct{})
}

// until waits for tryLocked to succeed, which runs under mu.
func (s *Stores) until(ctx context.Context, tryLocked func() bool) error {
	for {
		s.mu.Lock()
		done, changed := tryLocked(), s.changed
		s.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
