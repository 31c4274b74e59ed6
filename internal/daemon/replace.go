package daemon

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
)

// These change what a VM finds behind a socket, so no VM may have the volume.

// Rename is refused under a VM, which would dial the old socket after the next restart.
func (m *manager) Rename(ctx context.Context, name, to string) (control.Volume, error) {
	if err := m.checkNewName(to); err != nil {
		return control.Volume{}, err
	}
	v, release, err := m.claimVolume(ctx, name, to)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	var renamed *entry
	err = v.attach.Rename(func() (err error) {
		if err := v.store.Rename(to); err != nil {
			return advice.Explain(err)
		}
		if renamed, err = m.newEntry(v.store, v); err != nil {
			return errors.Join(err, advice.Explain(v.store.Rename(name)))
		}
		return nil
	})
	if err != nil {
		return control.Volume{}, err
	}
	m.relist(v, renamed)
	m.log.Info("volume renamed", zap.String("volume", to), zap.String("was", name))
	return renamed.describe(), v.stopServing()
}

func (m *manager) Rollback(ctx context.Context, name string, to control.Rollback) (control.Volume, error) {
	return m.withVolume(ctx, name, func(v *volume) error {
		snapshot, err := m.lookUp(to.Snapshot)
		if err != nil {
			return err
		}
		if err := checkRollback(v.store, snapshot.store, to.Force); err != nil {
			return err
		}
		replaced, err := v.attach.Rollback(ctx, snapshot.store)
		if err != nil {
			return err
		}
		m.log.Info("volume rolled back", zap.String("volume", name), zap.String("snapshot", to.Snapshot))
		if err := replaced.Abandon(); err != nil && m.working.Err() == nil {
			m.log.Warn("what the volume held is not freed until the next start", zap.String("volume", name), zap.Error(err))
		}
		return nil
	})
}

// checkRollback catches a slip in either name, which would destroy a volume's content.
func checkRollback(v, snapshot *dedup.Volume, force bool) error {
	ours, theirs, origin := v.Info(), snapshot.Info(), snapshot.Origin()
	// An earlier release did not record where a snapshot came from.
	related := origin.Source == "" || origin.SourceSerial == ours.Serial || v.Origin().SourceSerial == theirs.Serial
	switch {
	case ours.ReadOnly:
		return fault.Invalid.Errorf("volume %q is a read-only snapshot; name the volume first, and then the snapshot to roll it back to", ours.Name)
	case v == snapshot:
		return fault.Invalid.Errorf("volume %q cannot be rolled back to itself", ours.Name)
	case force:
	case !theirs.ReadOnly:
		return fault.Invalid.Errorf("volume %q is not a snapshot; add --force to give %q its content all the same", theirs.Name, ours.Name)
	case !related && origin.Source == ours.Name:
		return fault.Invalid.Errorf("%q is a snapshot of an earlier volume named %q; add --force to give this one its content all the same", theirs.Name, ours.Name)
	case !related:
		return fault.Invalid.Errorf("%q is a snapshot of %q; add --force to give %q its content all the same", theirs.Name, origin.Source, ours.Name)
	}
	return nil
}
