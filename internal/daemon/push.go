package daemon

import (
	"context"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach"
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
			o := backup.PushOptions{Name: to.Name, Progress: progress}
			if err := link.JudgeSource(ctx, v.store, v.attach, m.findAttach, &o); err != nil {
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

func (m *manager) findAttach(name string) (*attach.Volume, error) {
	v, err := m.find(name)
	if err != nil {
		return nil, err
	}
	return v.attach, nil
}
