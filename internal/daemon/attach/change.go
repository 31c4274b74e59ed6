package attach

import (
	"context"
	"errors"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
)

// These are for commands that change what a client would find in a volume.

var errRenamed = errors.New("the volume has been renamed")

// Change runs a command's change to the content, if this host owns the volume.
func (v *Volume) Change(ctx context.Context, change func() error) error {
	if err := v.beginAfresh(ctx); err != nil {
		return err
	}
	defer v.owner.End()
	defer v.commands.Add(1)
	return change()
}

// OutdateSaves precedes a change that no saved VM can go on from.
func (v *Volume) OutdateSaves() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.state.Erase()
}

// Rename runs a rename of a volume that is unused. After its success, v admits nobody.
func (v *Volume) Rename(rename func() error) error {
	if v.Record().Migratable() {
		return fault.Conflict.Errorf(`volume %q is migratable, so other hosts know its name; "vhost-dedup volume end-migration" ends that`, v.disk.Name)
	}
	return v.whileUnused(func() error {
		err := rename()
		if err == nil {
			v.closed = errRenamed
		}
		return err
	})
}

// Rollback gives a volume that is unused another's content. The caller must abandon
// what that has replaced.
func (v *Volume) Rollback(ctx context.Context, to *dedup.Volume) (replaced *dedup.Volume, err error) {
	err = v.Change(ctx, func() error {
		return v.whileUnused(func() (err error) {
			replaced, err = v.replaceLocked(to)
			return err
		})
	})
	return replaced, err
}

// whileUnused runs change unless a client has the volume or waits for it. One that
// dials meanwhile waits in Admit.
func (v *Volume) whileUnused(change func() error) error {
	v.AwaitLeavers()
	v.mu.Lock()
	defer v.mu.Unlock()
	switch use := v.Usage(); {
	case use.Waiting:
		return fault.Conflict.Errorf("volume %q is in use by %s that is waiting to get it back; shut that down first", v.disk.Name, use.Waiter.Describe())
	case use.Attached:
		return fault.Conflict.Errorf("volume %q is in use by %s; shut that down or detach the volume first", v.disk.Name, v.User())
	}
	return change()
}

// replaceLocked requires that no client is running.
func (v *Volume) replaceLocked(with *dedup.Volume) (replaced *dedup.Volume, err error) {
	if err := v.state.Erase(); err != nil {
		return nil, err
	}
	replaced, err = v.content.Rollback(with)
	v.device.Resize(v.content.Info().Size)
	return replaced, advice.Explain(err)
}
