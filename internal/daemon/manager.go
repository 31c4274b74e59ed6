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
	"vhost-dedup/internal/daemon/datapath"
	"vhost-dedup/internal/daemon/hintserver"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/size"
)

// manager is the one implementation of control.Service, for a daemon and for a
// command on a stopped pool alike.
type manager struct {
	pool    *dedup.Pool
	pages   *cache.Cache
	layout  layout.Layout
	serving *serving // nil in a command, whose volumes get no sockets
	log     *zap.Logger

	// working ends when the manager begins to close.
	working     context.Context
	stopWorking context.CancelFunc
	// changes counts the operations that close must wait for.
	changes sync.WaitGroup

	// mu is never held across disk I/O, so that listing and stats stay prompt
	// during a long import or deletion.
	mu      sync.Mutex
	volumes map[string]*volume
	busy    map[string]chan struct{} // names being worked on; closed when done
}

var errStopping = errors.New("the daemon is stopping, and has changed nothing; try again")

var _ control.Service = (*manager)(nil)

// serving is what only a daemon's manager has.
type serving struct {
	group layout.Group
	hints *hintserver.Server
	mode  cache.Mode
	since time.Time
	log   *zap.Logger
}

type volume struct {
	store    *dedup.Volume
	path     *datapath.Path
	endpoint *endpoint // nil unless serving
}

func newManager(pool *dedup.Pool, pages *cache.Cache, place layout.Layout, serving *serving) *manager {
	m := &manager{
		pool: pool, pages: pages, layout: place, serving: serving, log: zap.NewNop(),
		volumes: map[string]*volume{}, busy: map[string]chan struct{}{},
	}
	m.working, m.stopWorking = context.WithCancel(context.Background())
	if serving != nil {
		m.log = serving.log
	}
	return m
}

// adoptVolumes takes on the volumes that the pool already has.
func (m *manager) adoptVolumes() error {
	for _, info := range m.pool.Volumes() {
		store, err := m.pool.Volume(info.Name)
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
func (m *manager) adopt(store *dedup.Volume) (*volume, error) {
	name := store.Info().Name
	v := &volume{store: store, path: datapath.New(store, m.pages)}
	if m.serving != nil {
		listener, err := layout.Listen(m.layout.Volume(name), m.serving.group)
		if err != nil {
			return nil, err
		}
		v.endpoint = newEndpoint(listener, v, m.log.With(zap.String("volume", name)))
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.volumes[name] = v
	return v, nil
}

// finishChanges refuses new operations, and hurries and awaits those under way.
func (m *manager) finishChanges() {
	m.mu.Lock()
	m.stopWorking()
	m.mu.Unlock()
	m.pool.Hurry()
	m.changes.Wait()
}

// close waits for the operations under way, and then for every guest's requests.
func (m *manager) close() error {
	m.finishChanges()
	var stopping errgroup.Group
	for _, v := range m.all() {
		stopping.Go(v.stopServing)
	}
	return stopping.Wait()
}

func (v *volume) stopServing() error {
	if v.endpoint == nil {
		return nil
	}
	return v.endpoint.close()
}

// claim waits until no other operation works on name, and keeps others off it
// until release.
func (m *manager) claim(ctx context.Context, name string) (release func(), err error) {
	m.mu.Lock()
	for m.busy[name] != nil {
		other := m.busy[name]
		m.mu.Unlock()
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		m.mu.Lock()
	}
	defer m.mu.Unlock()
	if m.working.Err() != nil {
		return nil, m.whyStopped()
	}
	m.busy[name] = make(chan struct{})
	m.changes.Add(1)
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		close(m.busy[name])
		delete(m.busy, name)
		m.changes.Done()
	}, nil
}

// whyStopped returns the error of an operation that closing has cut short. A command
// closes its own manager only when it is interrupted.
func (m *manager) whyStopped() error {
	if m.serving != nil {
		return errStopping
	}
	return context.Canceled
}

// claimVolume is claim for a volume that must exist.
func (m *manager) claimVolume(ctx context.Context, name string) (v *volume, release func(), err error) {
	if release, err = m.claim(ctx, name); err != nil {
		return nil, nil, err
	}
	if v, err = m.find(name); err != nil {
		release()
		return nil, nil, err
	}
	return v, release, nil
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
	list := []control.Volume{}
	for _, v := range m.all() {
		list = append(list, m.describe(v).Volume)
	}
	return list, nil
}

func (m *manager) Volume(_ context.Context, name string) (control.Volume, error) {
	v, err := m.find(name)
	if err != nil {
		return control.Volume{}, err
	}
	return m.describe(v).Volume, nil
}

func (m *manager) Create(ctx context.Context, spec control.Spec) (control.Volume, error) {
	if spec.Source == "" && spec.Snapshot || spec.Source != "" && spec.Size != 0 {
		return control.Volume{}, fault.Invalid.Errorf("an empty volume takes a size; a clone or a snapshot takes a source instead")
	}
	if spec.Source != "" && spec.SectorSize != 0 {
		return control.Volume{}, fault.Invalid.Errorf("a clone or a snapshot has the sector size of its source")
	}
	return m.add(ctx, spec, func() (*dedup.Volume, error) {
		if spec.Source == "" {
			return m.stage(spec, func(*dedup.Volume) error { return nil })
		}
		if _, err := m.find(spec.Source); err != nil {
			return nil, err
		}
		if spec.Snapshot {
			return m.pool.Snapshot(spec.Source, spec.Name)
		}
		return m.pool.Clone(spec.Source, spec.Name)
	})
}

// stage makes a volume that appears, also after a crash, only with its
// settings and with all that fill writes.
func (m *manager) stage(spec control.Spec, fill func(*dedup.Volume) error) (*dedup.Volume, error) {
	store, err := m.pool.StageVolume(spec.Name, spec.Size)
	if err != nil {
		return nil, err
	}
	if spec.SectorSize != 0 {
		err = store.SetSectorSize(spec.SectorSize)
	}
	if err == nil && spec.Private {
		err = store.SetPrivate(true)
	}
	if err == nil {
		err = fill(store)
	}
	if err == nil {
		err = store.Publish()
	}
	if err != nil {
		return nil, errors.Join(err, store.Abandon())
	}
	return store, nil
}

// add has build make the volume that spec describes, and serves it. A volume
// that cannot be served is removed again.
func (m *manager) add(ctx context.Context, spec control.Spec, build func() (*dedup.Volume, error)) (control.Volume, error) {
	if err := CheckName(spec.Name); err != nil {
		return control.Volume{}, err
	}
	if err := layout.CheckSocketPath(m.layout.Volume(spec.Name)); err != nil {
		return control.Volume{}, err
	}
	release, err := m.claim(ctx, spec.Name)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	if _, err := m.find(spec.Name); err == nil {
		return control.Volume{}, fault.Conflict.Errorf("volume %q already exists; choose another name, or delete it first", spec.Name)
	}
	store, err := build()
	if err != nil && m.working.Err() != nil {
		return control.Volume{}, m.whyStopped()
	} else if err != nil {
		return control.Volume{}, explain(err)
	}
	if spec.Private && !store.Info().Private { // a copy cannot be staged
		err = store.SetPrivate(true)
	}
	var v *volume
	if err == nil {
		v, err = m.adopt(store)
	}
	if err != nil {
		return control.Volume{}, errors.Join(explain(err), m.pool.DeleteVolume(spec.Name))
	}
	created := m.describe(v).Volume
	m.log.Info("volume created", zap.String("volume", spec.Name), zap.Int64("size", created.Size))
	return created, nil
}

// CheckName reports whether name can be a volume's.
func CheckName(name string) error { return explain(dedup.CheckName(name)) }

func (m *manager) Update(ctx context.Context, name string, change control.Change) (control.Volume, error) {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	if change.Size != nil {
		if err := m.resize(v, *change.Size, change.Force); err != nil {
			return control.Volume{}, err
		}
	}
	if change.DiscardGranularity != nil {
		if err := v.store.SetDiscardGranularity(*change.DiscardGranularity); err != nil {
			return control.Volume{}, explain(err)
		}
	}
	if change.Private != nil {
		if err := v.path.SetPrivate(*change.Private); err != nil {
			return control.Volume{}, explain(err)
		}
	}
	return m.describe(v).Volume, nil
}

func (m *manager) resize(v *volume, bytes int64, force bool) error {
	info := v.store.Info()
	if info.ReadOnly {
		return fault.Invalid.Errorf("volume %q is a read-only snapshot; clone it, and resize the clone", info.Name)
	}
	if bytes < info.Size && !force {
		return fault.Invalid.Errorf("shrinking volume %q from %s to %s destroys what lies beyond; shrink its filesystems first, then add --force",
			info.Name, size.Exact(info.Size), size.Exact(bytes))
	}
	if err := v.store.Resize(bytes); err != nil {
		return explain(err)
	}
	if v.endpoint != nil {
		v.endpoint.resized(bytes)
	}
	m.log.Info("volume resized", zap.String("volume", info.Name), zap.Int64("size", bytes))
	return nil
}

func (m *manager) Delete(ctx context.Context, name string, force bool) error {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return err
	}
	defer release()
	if v.path.Stats().Attached && !force {
		return fault.Conflict.Errorf("volume %q is in use by a VM; shut that down or detach the volume, or add --force to pull the disk from under it", name)
	}
	m.mu.Lock()
	delete(m.volumes, name)
	m.mu.Unlock()
	if err := errors.Join(v.stopServing(), m.pool.DeleteVolume(name)); err != nil {
		// A pool that has turned read-only still has the volume, and can serve it.
		if store, findErr := m.pool.Volume(name); findErr == nil {
			_, adoptErr := m.adopt(store)
			err = errors.Join(err, adoptErr)
		}
		return explain(err)
	}
	m.log.Info("volume deleted", zap.String("volume", name))
	return nil
}
