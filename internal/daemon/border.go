package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/vhostuser"
)

// Whoever would write a volume, VM or command, first shows that this host owns it.

const (
	// A QEMU does not answer its monitor while its disk starts. One that is refused
	// dials again every second, and is then answered at once.
	targetPatience = 30 * time.Second
	briefPatience  = 3 * time.Second

	storeTimeout  = 30 * time.Second // beyond that
	glanceTimeout = time.Second
)

// await is ownership.Reconciler.Await with the remedy for a refusal. End must follow its success.
func (y *migrator) await(ctx context.Context, w ownership.Want, patience time.Duration) error {
	if lost := y.lost.Load(); lost != nil {
		return fault.Damaged.Wrap(*lost)
	}
	return y.explain(y.Await(ctx, w, patience))
}

func (y *migrator) explain(err error) error { return y.explainOr(err, advice.Store) }

// explainOr gives a refusal its remedy, and leaves any other error to ofStore.
func (y *migrator) explainOr(err error, ofStore func(error) error) error {
	name := y.v.path.disk.Name
	away, isAway := errors.AsType[ownership.AwayError](err)
	switch {
	case isAway && away.Here():
		return fault.Conflict.Errorf(`%w; resume the VM there, or end any QEMU that waits for it and keep the volume with "vhost-dedup volume take-over %s --force", or without the store "volume stay --force"`, err, name)
	case isAway && away.Ended():
		return fault.Conflict.Errorf("%w; delete or clone it", err)
	case isAway && away.MayHaveMoved():
		return fault.Conflict.Errorf("%w; %s", err, ownership.IfMoved(name))
	case isAway:
		return fault.Conflict.Errorf(`%w; migrate its VM here, or run "vhost-dedup volume take-over %s"`, err, name)
	case errors.Is(err, ownership.ErrUnconfirmed):
		return fmt.Errorf(`%w; if none can have, "vhost-dedup volume stay %s --force" does without the store`, err, name)
	case errors.Is(err, ownership.ErrLeft):
		return fault.Conflict.Errorf("%w; if it will not, add --force", err)
	case errors.Is(err, ownership.ErrInUse):
		return fault.Conflict.Wrap(err)
	case errors.Is(err, ownership.ErrNameTaken):
		return fault.Conflict.Errorf("%w; choose another with --as", err)
	}
	return ofStore(err)
}

// glance learns of a take-over if the store answers promptly.
func (y *migrator) glance(ctx context.Context) ownership.LocalRecord {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	local, _ := y.Refresh(ctx)
	return local
}

// beginStart precedes the start of a front end's rings.
func (y *migrator) beginStart(t *client, e vhostuser.Event) error {
	want, patience := ownership.Want{Point: handover.FormatPoint(e.At), Stayed: t.started || e.Reconnected}, briefPatience
	switch {
	case t.started:
	case e.Reconnected:
		patience = 0
	case e.At.Used:
		patience = targetPatience
	}
	ctx, cancel := context.WithTimeout(y.ctx, patience+storeTimeout)
	defer cancel()
	return y.await(ctx, want, patience)
}

// beginAfresh precedes any use that does not continue a VM. End must follow its success.
func (y *migrator) beginAfresh(ctx context.Context) error {
	y.glance(ctx)
	if err := y.Spare(); err != nil {
		return y.explain(err)
	}
	return y.await(ctx, ownership.Want{}, briefPatience)
}

// beginChange precedes a command's change to the volume. The caller must call end.
func (y *migrator) beginChange(ctx context.Context) (end func(), err error) {
	if err := y.beginAfresh(ctx); err != nil {
		return nil, err
	}
	return func() {
		y.commands.Add(1)
		y.End()
	}, nil
}

// checkBoot refuses a VM that could never start its disk, while QEMU can still say so.
func (y *migrator) checkBoot() error {
	ctx, cancel := context.WithTimeout(y.ctx, storeTimeout)
	defer cancel()
	err := y.beginAfresh(ctx)
	if err == nil {
		y.End()
	}
	return err
}

// checkCurrent keeps a stale copy from passing for the volume, in a backup or a setting.
func (y *migrator) checkCurrent(ctx context.Context) error {
	if local := y.glance(ctx); local.Migratable() && !local.Here() {
		return y.explain(y.Away(local))
	}
	return nil
}

// isStale asks the store only while the copy seems current, so an arrival may call it.
func (y *migrator) isStale(ctx context.Context) bool {
	p := y.LocalRecord()
	return p.Migratable() && !p.Here() || y.checkCurrent(ctx) != nil
}
