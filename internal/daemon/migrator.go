package daemon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// A migrator is a volume's part in moves between hosts: its reconciler, and the world
// that the protocol acts on. Every volume has one, which is idle unless it travels.
type migrator struct {
	*ownership.Reconciler
	m      *manager
	v      *volume
	serial string

	storeID  atomic.Pointer[string]
	lost     atomic.Pointer[error]  // why its papers cannot be read
	kept     atomic.Pointer[string] // the last snapshot that Keep has made
	commands atomic.Int64           // that have changed it
	// installing keeps a snapshot that is made for an arrival apart from those whose fill is awaited.
	installing sync.Mutex

	ctx   context.Context // ends when the volume is no longer served
	stop  context.CancelFunc
	start sync.Once
	ended chan struct{} // nil unless the reconciler runs; set in start
}

var _ ownership.World = (*migrator)(nil)

func (m *manager) newMigrator(v *volume) *migrator {
	disk := v.path.disk
	y := &migrator{m: m, v: v, serial: disk.Serial}
	id, local, err := m.loadLocalRecord(disk.Name, y.serial)
	if y.storeID.Store(&id); err != nil {
		y.lost.Store(new(fmt.Errorf(`cannot read the volume's papers, so another host may have it: %w; if none does, or to delete this copy, first run "vhost-dedup volume stay %s --force"`, err, disk.Name)))
	}
	y.Reconciler = ownership.NewReconciler(ownership.New(y, y.serial, local), y.changed, m.log.WithLazy(zap.String("volume", disk.Name)))
	y.ctx, y.stop = context.WithCancel(m.working)
	return y
}

// setOut starts the reconciler, which close stops. Most volumes never travel, so they
// get its goroutine only when they save papers that do.
func (y *migrator) setOut() { y.reconcileIfNeeded(y.LocalRecord()) }

func (y *migrator) reconcileIfNeeded(p ownership.LocalRecord) {
	if y.m.serving == nil || !p.Migratable() {
		return
	}
	y.start.Do(func() {
		y.ended = make(chan struct{})
		go func() {
			defer close(y.ended)
			y.Run(y.ctx)
		}()
	})
}

func (y *migrator) close() {
	y.stop()
	if y.start.Do(func() {}); y.ended != nil {
		<-y.ended
	}
}

func (y *migrator) changed() int64 {
	const perCommand = 1 << 30 // it may have changed anything
	return y.v.path.Stats().Writes.Bytes + y.v.path.changes() + y.commands.Load()*perCommand
}

func (y *migrator) link() (*backup.Link, error) { return y.m.stores.Link(*y.storeID.Load()) }

// usesAnother reports whether the volume travels through a store other than this one.
func (y *migrator) usesAnother(link *backup.Link) bool {
	return y.LocalRecord().Migratable() && link.ID() != *y.storeID.Load()
}

func (y *migrator) call(ctx context.Context, work func(*store.Store) error) error {
	link, err := y.link()
	if err != nil {
		return err
	}
	return link.Call(ctx, work)
}

func (y *migrator) LatestOwnership(ctx context.Context, name string, after uint32) (d store.Ownership, err error) {
	err = y.call(ctx, func(s *store.Store) (err error) {
		d, err = s.LatestOwnership(ctx, name, after)
		return err
	})
	return d, err
}

func (y *migrator) ScanOwnership(ctx context.Context, name string, known uint32) (d store.Ownership, err error) {
	err = y.call(ctx, func(s *store.Store) (err error) {
		d, err = s.ScanOwnership(ctx, name, known)
		return err
	})
	return d, err
}

func (y *migrator) ReadOwnership(ctx context.Context, name string, number uint32) (d store.Ownership, err error) {
	err = y.call(ctx, func(s *store.Store) (err error) {
		d, err = s.ReadOwnership(ctx, name, number)
		return err
	})
	return d, err
}

func (y *migrator) Find(ctx context.Context, ref store.Ref) (version store.Version, err error) {
	err = y.call(ctx, func(s *store.Store) (err error) {
		version, err = s.Find(ctx, ref)
		return err
	})
	return version, err
}

func (y *migrator) LastNumber(ctx context.Context, name string, known uint32) (last uint32, err error) {
	err = y.call(ctx, func(s *store.Store) (err error) {
		last, err = s.LastNumber(ctx, name, known)
		return err
	})
	return last, err
}

func (y *migrator) AddOwnership(ctx context.Context, name string, d store.Ownership) error {
	return y.call(ctx, func(s *store.Store) error { return s.AddOwnership(ctx, name, d) })
}

func (y *migrator) ForgetBetween(ctx context.Context, name string, from, before uint32) error {
	return y.call(ctx, func(s *store.Store) error { return s.ForgetBetween(ctx, name, from, before) })
}

func (y *migrator) Push(ctx context.Context, name string, o ownership.PushOptions) (store.Ref, time.Time, error) {
	saved := time.Now().UTC()
	link, err := y.link()
	if err != nil {
		return store.Ref{}, saved, err
	}
	// Even a send holds up a move while it waits for its turn, so only a first one does.
	brief := link.HasBase(y.v.store)
	pushed, err := link.Push(ctx, y.v.store, backup.PushOptions{Name: name, Hurry: o.Hurry && brief, Urgent: !o.Bulk || brief, Progress: o.Progress})
	y.freeLater(y.m.pool.FreeBases)
	return pushed.Ref, saved, err
}

func (y *migrator) Stop() store.Stop {
	g := y.v.path
	g.mu.Lock()
	defer g.mu.Unlock()
	use := y.v.usage()
	writeThrough := y.v.store.Info().WriteThrough
	if g.device != nil { // a command has none
		writeThrough = g.device.WriteThrough()
	}
	return store.Stop{Point: handover.FormatPoint(g.state.End()), Unused: !use.attached && !use.waiting, WriteThrough: writeThrough}
}

func (y *migrator) Left() bool {
	g := y.v.path
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.state.Left
}

func (y *migrator) Save(p ownership.LocalRecord) error {
	y.reconcileIfNeeded(p)
	return saveLocalRecord(y.m.stores, y.serial, *y.storeID.Load(), p)
}

func (y *migrator) Bar(on bool) { y.v.path.Bar(on) }

func (y *migrator) Stage(ctx context.Context, version store.Ref) (ownership.Staged, error) {
	link, err := y.link()
	if err != nil {
		return nil, err
	}
	staged, _, err := link.StagePull(ctx, version, backup.PullOptions{FillDelay: ownership.SettleTime})
	if err == nil { // or a QEMU that retries in vain would hush the pool for good
		y.hush()
	}
	return &arrival{migrator: y, staged: staged}, err
}

// An arrival is another host's version, ready to become the volume's content.
type arrival struct {
	*migrator
	staged, replaced *dedup.Volume
}

func (a *arrival) Install(stop store.Stop, soleCopy bool) (err error) {
	v, g, info := a.v, a.v.path, a.staged.Info()
	a.installing.Lock()
	defer a.installing.Unlock()
	if soleCopy && info.Lazy.Ref != "" && v.store.Info().MappedBlocks > 0 {
		if err := a.keepUntilFilled(); err != nil {
			return fmt.Errorf("this host's stale copy may be the only whole one, and cannot be kept as a snapshot: %w", err)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if a.replaced, err = v.replaceLocked(a.staged); err != nil {
		return err
	}
	was := v.store.Info()
	if info.Private != was.Private {
		err = g.SetPrivate(info.Private)
	}
	if info.DiscardGranularity != was.DiscardGranularity {
		if err = errors.Join(err, v.store.SetDiscardGranularity(info.DiscardGranularity)); v.endpoint != nil {
			v.endpoint.reconfigured(v.store.Info())
		}
	}
	if at, known := handover.ParsePoint(stop.Point); known {
		if v.endpoint == nil {
			err = errors.Join(err, v.store.SetWriteThrough(stop.WriteThrough))
		} else {
			err = errors.Join(err, g.device.SetWriteThrough(stop.WriteThrough))
		}
		err = errors.Join(err, g.state.Stop(handover.Stop{At: at, WriteThrough: stop.WriteThrough}, true, true))
	}
	a.m.log.Info("the volume has come from another host", zap.String("volume", was.Name))
	return err
}

// Close keeps what the volume held until it is filled in, so that those blocks come from the pool.
func (a *arrival) Close() {
	a.freeLater(func() error {
		if err := a.staged.Abandon(); a.replaced == nil || err != nil {
			return err
		}
		err := a.awaitFill(a.m.working)
		if a.Wake(); a.m.working.Err() != nil {
			return err
		}
		return errors.Join(err, a.replaced.Abandon())
	})
}

// hush keeps the pool's own work out of the pause of a move between hosts.
func (y *migrator) hush() {
	if y.LocalRecord().Migratable() {
		y.m.pool.PauseBackground(ownership.SettleTime)
	}
}

// freeLater keeps the freeing of blocks out of a VM's pause. What it does not get
// to, the pool frees at its next start.
func (y *migrator) freeLater(free func() error) {
	m := y.m
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.beginLocked() != nil {
		return
	}
	go func() {
		defer m.changes.Done()
		if err := free(); err != nil && m.working.Err() == nil {
			m.log.Warn("what the volume held is not freed until the next start", zap.String("volume", y.v.path.disk.Name), zap.Error(err))
		}
	}()
}
