package attach

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// These pass a volume's ownership between hosts. Its content is the carrier's to move.

// TakeTimeout is how long a live owner gets to notice a request, and to push.
const TakeTimeout = 8 * time.Second

// Send makes the volume migratable through a store under a name, unless it is already,
// and pushes it.
func (v *Volume) Send(ctx context.Context, storeID, name string, progress func(done, total int64)) error {
	if !v.Record().Migratable() {
		v.storeID.Store(&storeID)
	} else if err := v.CheckRoute(storeID, name); err != nil {
		return err
	}
	return v.explain(v.owner.Send(ctx, name, v.host.records.NewHost(), progress))
}

// CheckRoute fails unless the volume migrates through this store, under this name.
func (v *Volume) CheckRoute(storeID, name string) error {
	if as := v.Record().Name; as != name || storeID != v.StoreID() {
		return fault.Conflict.Errorf(`volume %q migrates as %q through another store or under another name; "vhost-dedup volume end-migration" ends that`, v.disk.Name, as)
	}
	return nil
}

// TakeOver brings the volume here with no VM: with force, from a host that is dead. It
// then says which writes are lost.
func (v *Volume) TakeOver(ctx context.Context, force bool) (lost string, err error) {
	name := v.disk.Name
	if !v.Record().Migratable() && v.CheckRecord() == nil {
		return "", fault.Invalid.Errorf(`volume %q is not migratable; "vhost-dedup volume receive" makes a copy of one that is`, name)
	}
	if _, err := v.Refresh(ctx); err != nil {
		return "", advice.Store(err)
	}
	want := ownership.WriteRequest{Take: true, Force: force, Seizing: func(d store.Ownership) { lost = v.Record().Loss(d) }}
	if err = v.begin(ctx, want, TakeTimeout); err == nil {
		v.owner.End()
		_ = v.owner.TellFilled(ctx) // a daemon would soon; it only spares the old host's deletion --force
		if force {
			return lost, advice.Store(v.owner.ForgetWaiter(ctx))
		}
		return lost, nil
	}
	withdrawing, cancel := context.WithTimeout(v.working, storeTimeout)
	defer cancel()
	_ = v.owner.Withdraw(withdrawing) // an offer that nobody takes is taken back when its owner needs it
	if away, is := errors.AsType[ownership.AwayError](err); is && !away.Here() && !away.Ended() && !away.MayHaveMoved() && !force {
		return "", fault.Conflict.Errorf("%s has not handed volume %q over: a VM has it there, or that host is down or still pushing; "+
			"if it is dead, and stays so until this command ends, add --force, which loses %s", away.Ownership.Owner.Name, name, away.Loss(away.Ownership))
	}
	return "", err
}

// EndMigration keeps the volume on this host for good. With force any copy becomes a
// volume of its own, and untold says why the other hosts do not know, if they do not.
func (v *Volume) EndMigration(ctx context.Context, force bool) (untold string, err error) {
	unreadable := v.CheckRecord()
	if unreadable != nil && !force {
		return "", unreadable
	}
	cause, err := v.owner.EndMigration(ctx, force)
	switch {
	case err != nil && force:
		return "", v.explain(err)
	case err != nil:
		return "", v.explainOr(err, func(err error) error { return fmt.Errorf("%w; --force does without the store", advice.Store(err)) })
	case unreadable != nil:
		untold = "its local ownership record could not be read"
	case cause != nil:
		untold = cause.Error()
	}
	v.unreadable.Store(nil)
	return untold, nil
}

// Install is for the carrier's ownership.Staged. It gives the volume the content and the
// settings of another host's version, for a VM that goes on from stop. The caller must
// abandon what that has replaced, which it may get with an error too.
func (v *Volume) Install(version *dedup.Volume, stop store.Stop) (replaced *dedup.Volume, err error) {
	theirs := version.Info()
	v.mu.Lock()
	defer v.mu.Unlock()
	if replaced, err = v.replaceLocked(version); err != nil {
		return replaced, err
	}
	ours := v.content.Info()
	if theirs.Private != ours.Private {
		err = v.SetPrivate(theirs.Private)
	}
	if theirs.DiscardGranularity != ours.DiscardGranularity {
		err = errors.Join(err, v.SetDiscardGranularity(theirs.DiscardGranularity))
	}
	if at, known := handover.ParsePoint(stop.Point); known {
		err = errors.Join(err, v.device.SetWriteThrough(stop.WriteThrough), v.state.Stop(handover.Stop{At: at, WriteThrough: stop.WriteThrough}, true, true))
	}
	v.host.options.Log.Info("the volume has come from another host", zap.String("volume", v.Name())) // never left out
	return replaced, err
}

// Filled says that what Install has put in place may need the store no more.
func (v *Volume) Filled() { v.owner.Wake() }

// LastPush is ownership.Volume.LastPush.
func (v *Volume) LastPush(ctx context.Context) (version store.Ref, covered bool, err error) {
	return v.owner.LastPush(ctx)
}

// PauseBackground keeps the pool's own work out of a VM's pause between two hosts.
func (v *Volume) PauseBackground() {
	if v.Record().Migratable() {
		v.host.options.Pool.PauseBackground(ownership.SettleTime)
	}
}
