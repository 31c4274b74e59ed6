package daemon

import (
	"context"
	"errors"
	"iter"
	"runtime"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/daemon/hintserver"
	"vhost-dedup/internal/daemon/migration"
	"vhost-dedup/internal/daemon/vhostblk"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/nbd"
)

// manager is the one implementation of control.Service, for a daemon and for a
// command on a stopped pool alike.
type manager struct {
	pool    *dedup.Pool
	stores  *backup.Stores
	pages   *cache.Cache
	layout  layout.Layout
	serving *serving // nil in a command, whose volumes get no sockets
	log     *zap.Logger

	migrations *migration.Host // set by adoptVolumes

	// working ends when the manager begins to close.
	working     context.Context
	stopWorking context.CancelFunc
	// changes counts the operations that close must wait for.
	changes sync.WaitGroup

	volumes listing
	memory  volumeMemory

	// mu is never held across disk I/O.
	mu   sync.Mutex
	busy map[string]*nameClaim // names being worked on
}

var errStopping = errors.New("the daemon is stopping, and has changed nothing; try again")

var _ control.Service = (*manager)(nil)

// serving is what only a daemon's manager has.
type serving struct {
	sockets      *vhostblk.Sockets
	nbd          *nbd.Server // nil until it serves
	hints        *hintserver.Server
	mode         cache.Mode
	memory       int64 // the budget
	waitWhenFull bool
	since        time.Time
	log          *zap.Logger
}

func newManager(pool *dedup.Pool, stores *backup.Stores, pages *cache.Cache, place layout.Layout, serving *serving) *manager {
	m := &manager{
		pool: pool, stores: stores, pages: pages, layout: place, serving: serving, log: zap.NewNop(),
		memory: volumeMemory{pool: pool}, busy: map[string]*nameClaim{},
	}
	m.working, m.stopWorking = context.WithCancel(context.Background())
	if serving != nil {
		m.log = serving.log
	}
	return m
}

// adoptVolumes takes on the volumes that the pool already has, and the VMs that
// wait for them.
func (m *manager) adoptVolumes() error {
	host, err := attach.NewHost(m.working, attach.Options{Pool: m.pool, Layout: m.layout, Log: m.log, WaitWhenFull: m.serving != nil && m.serving.waitWhenFull})
	if err != nil {
		return err
	}
	m.stores.Sweep() // a stray local record may have been all that needed a store
	m.migrations = &migration.Host{Pool: m.pool, Attach: host, Stores: m.stores, Catalog: catalog{m}, Log: m.log, Working: m.working}
	held := host.HeldNames()
	var first, idle []string
	m.pool.AnyVolume(func(info dedup.VolumeInfo) bool {
		if held[info.Name] {
			first = append(first, info.Name)
		} else {
			idle = append(idle, info.Name)
		}
		return false
	})
	if err = m.adoptNamed(first); err == nil && m.serving != nil {
		err = m.serving.sockets.ServeAwaited()
	}
	if err == nil {
		err = m.adoptNamed(idle)
	}
	if err != nil {
		return err
	}
	if m.serving == nil {
		return nil
	}
	if err := m.serving.sockets.Start(); err != nil {
		return err
	}
	m.migrations.ResumeFills(func(name string) *migration.Volume {
		if v, err := m.find(name); err == nil {
			return v.migration
		}
		return nil
	})
	return nil
}

func (m *manager) adoptNamed(names []string) error {
	slices.Sort(names) // so that the listing only appends
	for _, name := range names {
		store, err := m.pool.Volume(name)
		if err == nil {
			_, err = m.adopt(store)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// adopt lists a volume, and in a daemon serves it.
func (m *manager) adopt(store *dedup.Volume) (*entry, error) {
	e, err := m.newEntry(store, nil)
	if err == nil {
		m.relist(nil, e)
	}
	return e, err
}

// relist is listing.replace. The caller has claimed both names.
func (m *manager) relist(gone *volume, added *entry) {
	if added != nil {
		m.memory.add(entryBytes)
	}
	if gone == nil {
		m.volumes.replace(nil, added)
		return
	}
	m.volumes.replace(gone.entry, added)
	m.memory.add(-entryBytes - openBytes)
}

// interrupt is finishChanges for one who will not wait. The pool then leaves
// freeing blocks, and giving them back to the host, to its next user.
func (m *manager) interrupt() {
	m.pool.BeginShutdown()
	m.finishChanges()
}

// finishChanges refuses new operations, and awaits those under way.
func (m *manager) finishChanges() {
	m.mu.Lock()
	m.stopWorking()
	m.mu.Unlock()
	m.changes.Wait()
}

// close waits for the operations under way, and then for every guest's requests.
func (m *manager) close() error {
	m.finishChanges()
	var errNBD error
	if m.serving != nil {
		if m.serving.sockets.Stop(); m.serving.nbd != nil {
			errNBD = m.serving.nbd.Close()
		}
	}
	// The idle go first, so that guests do not stand still for their number.
	var idle, open errgroup.Group
	idle.SetLimit(runtime.NumCPU())
	var rest []*entry
	for e := range m.volumes.all() {
		if e.opened.Load() == nil {
			idle.Go(e.stopServing)
		} else {
			rest = append(rest, e)
		}
	}
	err := idle.Wait()
	for _, e := range rest {
		open.Go(e.stopServing)
	}
	return errors.Join(errNBD, err, open.Wait())
}

// claim waits until no other operation works on any of the names, and keeps
// others off them until release. It is refused if a job has one: see asJob.
func (m *manager) claim(ctx context.Context, names ...string) (release func(), err error) {
	m.mu.Lock()
	for {
		i := slices.IndexFunc(names, func(name string) bool { return m.busy[name] != nil })
		if i < 0 {
			break
		}
		other := m.busy[names[i]]
		m.mu.Unlock()
		if err := other.await(ctx, names[i]); err != nil {
			return nil, err
		}
		m.mu.Lock()
	}
	defer m.mu.Unlock()
	if err := m.beginLocked(); err != nil {
		return nil, err
	}
	done := newNameClaim(ctx)
	for _, name := range names {
		m.busy[name] = done
	}
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		close(done.released)
		for _, name := range names {
			delete(m.busy, name)
		}
		m.changes.Done()
	}, nil
}

// beginLocked counts an operation in m.changes, unless the manager is closing.
func (m *manager) beginLocked() error {
	if m.working.Err() != nil {
		return m.whyStopped()
	}
	m.changes.Add(1)
	return nil
}

// whyStopped returns the error of an operation that closing has cut short. A command
// closes its own manager only when it is interrupted.
func (m *manager) whyStopped() error {
	if m.serving != nil {
		return errStopping
	}
	return context.Canceled
}

// claimVolume is claim for a volume that must exist, and for any other names.
func (m *manager) claimVolume(ctx context.Context, name string, others ...string) (v *volume, release func(), err error) {
	if release, err = m.claim(ctx, append(others, name)...); err != nil {
		return nil, nil, err
	}
	if v, err = m.find(name); err != nil {
		release()
		return nil, nil, err
	}
	return v, release, nil
}

// withVolume changes a volume under its claim, and describes the result.
func (m *manager) withVolume(ctx context.Context, name string, do func(*volume) error) (control.Volume, error) {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	if err := do(v); err != nil {
		return control.Volume{}, err
	}
	return v.describe(), nil
}

// lookUp leaves an idle volume so.
func (m *manager) lookUp(name string) (*entry, error) {
	if e := m.volumes.get(name); e != nil {
		return e, nil
	}
	return nil, fault.NotFound.Errorf("there is no volume %q; \"vhost-dedup volume list\" shows those that exist", name)
}

func (m *manager) find(name string) (*volume, error) {
	e, err := m.lookUp(name)
	if err != nil {
		return nil, err
	}
	return e.open(), nil
}

func (m *manager) Volumes(context.Context) (iter.Seq[control.Volume], error) {
	return mapped(m.volumes.all(), (*entry).describe), nil
}

func mapped[T control.Volume | control.VolumeStats](entries iter.Seq[*entry], describe func(*entry) T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for e := range entries {
			if !yield(describe(e)) {
				return
			}
		}
	}
}

func (m *manager) Volume(_ context.Context, name string) (control.Volume, error) {
	e, err := m.lookUp(name)
	if err != nil {
		return control.Volume{}, err
	}
	return e.describe(), nil
}
