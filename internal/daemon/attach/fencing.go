package attach

import (
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// Whoever would write a volume, client or command, first shows that this host owns it.
// A host that learns of a take-over fences those who are writing already.

const (
	// A QEMU does not answer its monitor while its disk starts. One that is refused
	// dials again every second, and is then answered at once.
	targetTimeout = 30 * time.Second
	briefTimeout  = 3 * time.Second

	storeTimeout = 30 * time.Second // beyond that
	quickTimeout = time.Second
)

// world is what the protocol acts on: the carrier, and the records on this host.
type world struct {
	ownership.StoreLink
	v *Volume
}

func (w world) Fence(on bool) { w.v.fenced.Store(on) }

func (w world) Save(p ownership.LocalRecord) error {
	w.v.reconcileIfNeeded(p)
	return w.v.host.saveRecord(w.v.disk.Serial, w.v.StoreID(), p)
}

func (w world) Stop() store.Stop {
	v := w.v
	v.mu.Lock()
	defer v.mu.Unlock()
	_ = v.loadStateLocked() // without it there is no point, at which a VM could go on
	use := v.Usage()
	return store.Stop{Point: v.state.End().String(), Unused: !use.Attached && !use.Waiting, WriteThrough: v.device.WriteThrough()}
}

func (w world) Left() bool {
	w.v.mu.Lock()
	defer w.v.mu.Unlock()
	return w.v.loadStateLocked() != nil || w.v.state.Left // it may have
}

// changeCount grows with each change to the volume, by about its bytes.
func (v *Volume) changeCount() int64 {
	const perCommand = 1 << 30 // it may have changed anything
	requests, bytes := v.meter.changes()
	return requests + bytes + v.commands.Load()*perCommand
}

// Record returns what this host knows of the volume's owner, without asking the store.
func (v *Volume) Record() ownership.LocalRecord { return v.owner.LocalRecord() }

// CheckRecord fails if the local record could not be read. Another host may then have the volume.
func (v *Volume) CheckRecord() error {
	if err := v.unreadable.Load(); err != nil {
		return *err
	}
	return nil
}

// StoreID is that of the store which the volume migrates through, or last did in this run.
func (v *Volume) StoreID() string { return *v.storeID.Load() }

// Refresh asks the store who owns the volume.
func (v *Volume) Refresh(ctx context.Context) (ownership.LocalRecord, error) {
	return v.owner.Refresh(ctx)
}

// RefreshQuickly learns of a take-over if the store answers promptly.
func (v *Volume) RefreshQuickly(ctx context.Context) ownership.LocalRecord {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	p, _ := v.Refresh(ctx)
	return p
}

// Away is ownership.Volume.Away.
func (v *Volume) Away(p ownership.LocalRecord) ownership.AwayError { return v.owner.Away(p) }

// CheckCurrent keeps a stale copy from passing for the volume, in a backup or a setting.
func (v *Volume) CheckCurrent(ctx context.Context) error {
	if p := v.RefreshQuickly(ctx); p.Stale() {
		return v.explain(v.Away(p))
	}
	return nil
}

// IsStale asks the store only while the copy seems current, so an arrival may call it.
func (v *Volume) IsStale(ctx context.Context) bool {
	return v.Record().Stale() || v.RefreshQuickly(ctx).Stale()
}

// begin returns nil once this host may write. The owner's End must then follow.
func (v *Volume) begin(ctx context.Context, w ownership.WriteRequest, timeout time.Duration) error {
	if err := v.CheckRecord(); err != nil {
		return err
	}
	return v.explain(v.owner.Await(ctx, w, timeout))
}

// beginStart is begin for a client.
func (v *Volume) beginStart(c *Client, p Position) error {
	want, timeout := ownership.WriteRequest{Point: p.At.String(), RanHere: c.started || p.Reconnected}, briefTimeout
	switch {
	case c.started:
	case p.Reconnected:
		timeout = 0
	case p.At.Used:
		timeout = targetTimeout
	}
	ctx, cancel := context.WithTimeout(v.working, timeout+storeTimeout)
	defer cancel()
	return v.begin(ctx, want, timeout)
}

// beginAfresh is begin for any use that does not continue a VM.
func (v *Volume) beginAfresh(ctx context.Context) error {
	v.RefreshQuickly(ctx)
	if err := v.owner.Spare(); err != nil {
		return v.explain(err)
	}
	return v.begin(ctx, ownership.WriteRequest{}, briefTimeout)
}

// checkBoot refuses a client that could never start, while it can still say so.
func (v *Volume) checkBoot() error {
	ctx, cancel := context.WithTimeout(v.working, storeTimeout)
	defer cancel()
	err := v.beginAfresh(ctx)
	if err == nil {
		v.owner.End()
	}
	return err
}

func (v *Volume) explain(err error) error { return v.explainOr(err, advice.Store) }

// explainOr gives a refusal its remedy, and leaves any other error to ofStore.
func (v *Volume) explainOr(err error, ofStore func(error) error) error {
	name := v.disk.Name
	away, isAway := errors.AsType[ownership.AwayError](err)
	switch {
	case isAway && away.Here():
		return fault.Conflict.Errorf(`%w; resume the VM there, or end any QEMU that waits for it and keep the volume with "vhost-dedup volume take-over %s --force", `+
			`or without the store "volume end-migration --force"`, err, name)
	case isAway && away.Ended():
		return fault.Conflict.Errorf("%w; delete or clone it", err)
	case isAway && away.MayHaveMoved():
		return fault.Conflict.Errorf("%w; %s", err, ownership.IfMoved(name))
	case isAway:
		return fault.Conflict.Errorf(`%w; migrate its VM here, or run "vhost-dedup volume take-over %s"`, err, name)
	case errors.Is(err, ownership.ErrUnconfirmed):
		return fmt.Errorf(`%w; if none can have, "vhost-dedup volume end-migration %s --force" does without the store`, err, name)
	case errors.Is(err, ownership.ErrLeft):
		return fault.Conflict.Errorf("%w; if it will not, add --force", err)
	case errors.Is(err, ownership.ErrInUse):
		return fault.Conflict.Wrap(err)
	case errors.Is(err, ownership.ErrNameTaken):
		return fault.Conflict.Errorf("%w; choose another with --as", err)
	}
	return ofStore(err)
}
