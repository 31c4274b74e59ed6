package daemon

import (
	"context"
	"errors"
	"maps"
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

	// mu is never held across disk I/O, so that listing and stats stay prompt
	// during a long import or deletion.
	mu      sync.Mutex
	volumes map[string]*volume
	busy    map[string]*nameClaim // names being worked on
}

var errStopping = errors.New("the daemon is stopping, and has changed nothing; try again")

var _ control.Service = (*manager)(nil)

// serving is what only a daemon's manager has.
type serving struct {
	sockets *vhostblk.Sockets
	hints   *hintserver.Server
	mode    cache.Mode
	memory  int64 // the budget
	since   time.Time
	log     *zap.Logger
}

// A volume is one of the pool's, with what each layer keeps of it.
type volume struct {
	store     *dedup.Volume
	attach    *attach.Volume
	migration *migration.Volume
	lender    *vhostblk.Lender
	endpoint  *vhostblk.Endpoint // nil unless serving
}

func newManager(pool *dedup.Pool, stores *backup.Stores, pages *cache.Cache, place layout.Layout, serving *serving) *manager {
	m := &manager{
		pool: pool, stores: stores, pages: pages, layout: place, serving: serving, log: zap.NewNop(),
		volumes: map[string]*volume{}, busy: map[string]*nameClaim{},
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
	host, err := attach.NewHost(m.working, attach.Options{Pool: m.pool, Layout: m.layout, Log: m.log})
	if err != nil {
		return err
	}
	m.stores.Sweep() // a stray local record may have been all that needed a store
	m.migrations = &migration.Host{Pool: m.pool, Attach: host, Stores: m.stores, Catalog: catalog{m}, Log: m.log, Working: m.working}
	var adopted []*migration.Volume
	for _, info := range m.pool.Volumes() {
		store, err := m.pool.Volume(info.Name)
		if err != nil {
			return err
		}
		v, err := m.adopt(store)
		if err != nil {
			return err
		}
		adopted = append(adopted, v.migration)
	}
	if m.serving == nil {
		return nil
	}
	if err := m.serving.sockets.Start(); err != nil {
		return err
	}
	m.migrations.ResumeFills(adopted)
	return nil
}

// adopt lists a volume, and in a daemon serves it.
func (m *manager) adopt(store *dedup.Volume) (*volume, error) {
	v, err := m.serve(store, nil)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.volumes[v.attach.Name()] = v
	return v, nil
}

// serve puts a volume's layers together, and in a daemon gives it its socket. One
// that has been renamed goes on with the statistics of its former self.
func (m *manager) serve(store *dedup.Volume, former *volume) (v *volume, err error) {
	info := store.Info()
	v = &volume{store: store, lender: vhostblk.NewLender(m.pages, info)}
	v.migration, v.attach = m.migrations.Open(store)
	if former != nil {
		v.attach.InheritStats(former.attach)
		v.lender.InheritStats(former.lender)
	}
	if m.serving == nil {
		return v, nil
	}
	log := m.log.WithLazy(zap.String("volume", info.Name))
	if v.endpoint, err = m.serving.sockets.Serve(v.attach, store, v.lender, m.layout.Volume(info.Name), log); err != nil {
		v.attach.Close()
		return nil, err
	}
	v.attach.Serve()
	return v, nil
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
	if m.serving != nil {
		m.serving.sockets.Stop()
	}
	var stopping errgroup.Group
	for _, v := range m.all() {
		stopping.Go(v.stopServing)
	}
	return stopping.Wait()
}

func (v *volume) stopServing() error {
	if v.attach.Close(); v.endpoint == nil {
		return nil
	}
	return v.endpoint.Close()
}

// unserved says why a daemon has no socket for the volume, or is empty.
func (v *volume) unserved() string {
	if v.endpoint == nil {
		return ""
	}
	if err := v.endpoint.WhyUnserved(); err != nil {
		return err.Error()
	}
	return ""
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
	return m.describe(v), nil
}

func (m *manager) find(name string) (*volume, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	v, ok := m.volumes[name]
	if !ok {
		return nil, fault.NotFound.Errorf("there is no volume %q; \"vhost-dedup volume list\" shows those that exist", name)
	}
	return v, nil
}

// all returns the volumes in the order of their names.
func (m *manager) all() []*volume {
	m.mu.Lock()
	defer m.mu.Unlock()
	volumes := make([]*volume, 0, len(m.volumes))
	for _, name := range slices.Sorted(maps.Keys(m.volumes)) {
		volumes = append(volumes, m.volumes[name])
	}
	return volumes
}

func (m *manager) Volumes(context.Context) ([]control.Volume, error) {
	volumes := m.all()
	list := make([]control.Volume, 0, len(volumes))
	for _, v := range volumes {
		list = append(list, m.describe(v))
	}
	return list, nil
}

func (m *manager) Volume(_ context.Context, name string) (control.Volume, error) {
	v, err := m.find(name)
	if err != nil {
		return control.Volume{}, err
	}
	return m.describe(v), nil
}
