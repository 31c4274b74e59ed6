package daemon

import (
	"cmp"
	"context"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/backup"
)

// migrate is withVolume for a job on a store.
func (m *manager) migrate(ctx context.Context, name string, do func(*volume) error) (control.Volume, error) {
	return m.withVolume(asJob(ctx, "moved between hosts"), name, do)
}

func (m *manager) Send(ctx context.Context, name string, spec control.MigrationSpec, progress control.Progress) (control.Volume, error) {
	return m.migrate(ctx, name, func(v *volume) error {
		as, err := v.migration.SendAs(spec.Name)
		if err != nil {
			return err
		}
		return m.withStore(ctx, spec.Access, func(link *backup.Link) error { return v.attach.Send(ctx, link.ID(), as, progress) })
	})
}

func (m *manager) Receive(ctx context.Context, name string, spec control.MigrationSpec, progress control.Progress) (control.Volume, error) {
	from := cmp.Or(spec.Name, name)
	if v, err := m.find(name); err == nil && v.attach.Record().Migratable() {
		return m.migrate(ctx, name, func(v *volume) error {
			return m.withStore(ctx, spec.Access, func(link *backup.Link) error { return v.migration.ReceiveAgain(ctx, link, from) })
		})
	}
	return m.add(asJob(ctx, "received"), control.Spec{Name: name}, func() (v *dedup.Volume, err error) {
		err = m.withStore(ctx, spec.Access, func(link *backup.Link) (err error) {
			v, err = m.migrations.Receive(ctx, link, from, backup.PullOptions{Name: name, Lazy: spec.Lazy, Progress: progress})
			return advice.Store(err)
		})
		return v, err
	})
}

func (m *manager) TakeOver(ctx context.Context, name string, force bool) (taken control.TakenOver, err error) {
	taken.Volume, err = m.migrate(ctx, name, func(v *volume) (err error) {
		taken.Lost, taken.Kept, err = v.migration.TakeOver(ctx, force)
		return err
	})
	if err == nil && taken.Lost != "" {
		m.log.Warn("volume taken over", zap.String("volume", name), zap.String("lost", taken.Lost))
	}
	return taken, err
}

func (m *manager) EndMigration(ctx context.Context, name string, force bool) (ended control.MigrationEnded, err error) {
	ended.Volume, err = m.migrate(ctx, name, func(v *volume) (err error) {
		if ended.NotifyError, err = v.attach.EndMigration(ctx, force); err == nil {
			m.stores.Sweep()
		}
		return err
	})
	if err == nil && ended.NotifyError != "" {
		m.log.Warn("volume kept by force, and no other host knows", zap.String("volume", name), zap.String("cause", ended.NotifyError))
	}
	return ended, err
}

func (v *volume) migrationState() control.MigrationState {
	p := v.attach.Record()
	if !p.Migratable() {
		return control.MigrationState{Stale: v.attach.CheckRecord() != nil}
	}
	away := v.attach.Away(p)
	state := control.MigrationState{MigratesAs: p.Name, MigratesAsAlias: p.Name, Stale: !p.Here(), PoolCopied: p.MayHaveMoved(), Ended: away.Ended()}
	if !away.NameReused {
		state.Owner, state.Sent = p.Ownership.Owner.Name, p.Ownership.Saved
	}
	return state
}

// catalog is a manager as a migration.Catalog.
type catalog struct{ *manager }

func (c catalog) Snapshot(ctx context.Context, source, name string, private bool) error {
	_, err := c.Copy(ctx, []control.Spec{{Name: name, Source: source, Snapshot: true, Private: private}})
	return err
}

func (c catalog) CheckName(name string) error { return c.checkName(name) }

func (c catalog) Go(work func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.working.Err() == nil {
		c.changes.Go(work)
	}
}
