package daemon

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
)

func (m *manager) Delete(ctx context.Context, name string, force bool) error {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return err
	}
	defer release()
	v.attach.AwaitLeavers()
	switch use := v.attach.Usage(); {
	case force:
	case use.Waiting:
		return fault.Conflict.Errorf("volume %q is in use by %s that is waiting to get it back; shut that down, or add --force to leave it without its disk",
			name, use.Waiter.Describe())
	case use.Attached:
		return fault.Conflict.Errorf("volume %q is in use by %s; shut that down or detach the volume, or add --force to pull the disk from under it", name, v.attach.User())
	}
	if err := v.migration.CheckDeletable(ctx, force); err != nil {
		return err
	}
	info, migrated := v.store.Info(), v.attach.StoreID() != ""
	if err := m.remove(name); err != nil {
		// A pool that has turned read-only still has the volume, and can serve it.
		if store, findErr := m.pool.Volume(name); findErr == nil {
			_, adoptErr := m.adopt(store)
			err = errors.Join(err, adoptErr)
		}
		return advice.Explain(err)
	}
	v.attach.Deleted()
	if migrated {
		m.stores.Sweep()
	} else {
		m.stores.SweepAfter(info)
	}
	m.log.Info("volume deleted", zap.String("volume", name))
	return nil
}

// remove deletes a volume that the caller has claimed, whether or not it is listed.
func (m *manager) remove(name string) (err error) {
	if v, _ := m.find(name); v != nil {
		m.relist(v, nil)
		err = errors.Join(v.stopServing(), v.attach.OutdateSaves())
	}
	return errors.Join(err, m.pool.DeleteVolume(name))
}
