package daemon

import (
	"context"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
)

// Push claims no name, since it reads a snapshot.
func (m *manager) Push(ctx context.Context, name string, to control.Push, progress control.Progress) (pushed control.Pushed, err error) {
	defer func() {
		if err != nil {
			m.stores.NoteFailedPush(name, err)
		}
	}()
	if ownership.Reserves(to.Name) {
		return pushed, fault.Invalid.Errorf("the name %q is for moves between hosts, which forget its versions; choose another", to.Name)
	}
	v, err := m.find(name)
	if err == nil {
		err = v.attach.CheckCurrent(ctx)
	}
	if err != nil {
		return pushed, err
	}
	return runJob(m, control.PushAgain, func() (pushed control.Pushed, err error) {
		err = m.withStore(ctx, to.Access, func(link *backup.Link) error {
			o := backup.PushOptions{Name: to.Name, KeepBase: v.migration.UsesAnotherStore(link), Progress: progress}
			if err := m.judgeSource(ctx, v, &o); err != nil {
				return err
			}
			did, err := link.Push(ctx, v.store, o)
			if err != nil {
				return advice.Store(err)
			}
			m.log.Info("volume pushed", zap.String("volume", name), zap.Stringer("version", did.Ref),
				zap.Int64("bytes_read", did.BytesRead), zap.Int64("added_bytes", did.Added))
			for _, warning := range did.Warnings {
				m.log.Warn("a push needs attention", zap.String("volume", name), zap.String("warning", warning))
			}
			pushed = control.Pushed{Version: DescribeVersion(did.Version), BytesRead: did.BytesRead, Warnings: did.Warnings}
			return nil
		})
		return pushed, err
	})
}

// judgeSource keeps a stale copy from passing for its volume, also by way of a
// snapshot. It follows the wait for the store, during which the volume may have moved.
func (m *manager) judgeSource(ctx context.Context, v *volume, o *backup.PushOptions) error {
	info, source := v.store.Info(), m.stores.SourceOf(v.store)
	if source.Volume == v.store {
		o.Owned = v.attach.Record().Migratable()
		return v.attach.CheckCurrent(ctx)
	}
	refusal := func(why string) error {
		return fault.Conflict.Errorf("%q is a snapshot of %s, so it must not become the volume's latest backup; "+
			"push on the host that has the volume now, or use --as with a name that has no backups of it", info.Name, why)
	}
	stale := refusal("the stale copy of a volume that had moved to another host")
	if info.Stale {
		o.Stale = stale
	}
	if source.Volume == nil {
		if !info.Stale && ownership.Reserves(m.stores.Describe(info.Base).Version) {
			o.Stale = refusal("a volume that could move between hosts, and that this host no longer has")
		}
		return nil
	}
	name := source.Volume.Info().Name
	of, err := m.find(name)
	if err != nil {
		return err
	}
	if of.attach.CheckCurrent(ctx) != nil {
		o.Stale = stale
	}
	record := of.attach.Record()
	o.Owned = record.Migratable()
	if o.Name == name || o.Name != "" && o.Name == record.Name {
		return o.Stale
	}
	return nil
}
