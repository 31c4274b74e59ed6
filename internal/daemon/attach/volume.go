package attach

import (
	"context"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
)

// A Volume decides who may use one of the pool's volumes. It is safe for concurrent use.
type Volume struct {
	host     *Host
	content  *dedup.Volume
	disk     attachments.Disk
	device   Device
	snapshot bool
	log      *zap.Logger // rate-limited, since clients cause its lines

	group    group
	budget   budget
	meter    meter
	fenced   atomic.Bool  // another host has taken the volume over
	commands atomic.Int64 // that have changed it

	owner      *ownership.Reconciler // idle unless the volume is migratable
	storeID    atomic.Pointer[string]
	unreadable atomic.Pointer[error] // why the local record cannot be read

	working    context.Context // ends with Close
	stop       context.CancelFunc
	served     atomic.Bool
	reconciled sync.Once
	ended      chan struct{} // nil unless the reconciler runs; set in reconciled

	// connected counts the clients, and those that are being admitted. It serves
	// Usage, which must not wait for mu.
	connected atomic.Int32
	// plainHolder serves it too: the holder is no VM, and so is not in the registry.
	plainHolder atomic.Bool

	// mu is held across writes to the records on this host, but never across a request to a store.
	mu      sync.Mutex
	state   *handover.State
	clients []*Client // oldest first
	holder  *Client   // nil unless the holder is connected
	closed  error     // to all, for good
}

// A Device is the disk that a transport shows to VMs. It has its own copy of some of
// the volume's settings, and is told when those change behind a VM's back.
type Device interface {
	Resize(bytes int64)
	SetDiscardGranularity(bytes int64)
	SetPrivate(on bool)
	// The cache mode is the guest's choice, so the device knows it first, and stores it.
	WriteThrough() bool
	SetWriteThrough(on bool) error
}

// noDevice stands in where a volume has none.
type noDevice struct{ content *dedup.Volume }

func (noDevice) Resize(int64)                    {}
func (noDevice) SetDiscardGranularity(int64)     {}
func (noDevice) SetPrivate(bool)                 {}
func (d noDevice) WriteThrough() bool            { return d.content.Info().WriteThrough }
func (d noDevice) SetWriteThrough(on bool) error { return d.content.SetWriteThrough(on) }

// Open reads a volume's records. The carrier is not called unless the volume is
// migratable, or is made so. Close must follow.
func (h *Host) Open(content *dedup.Volume, carrier ownership.StoreLink) *Volume {
	info := content.Info()
	log := h.options.Log.WithLazy(zap.String("volume", info.Name))
	v := &Volume{
		host: h, content: content, disk: attachments.Disk{Name: info.Name, Serial: info.Serial}, device: noDevice{content}, snapshot: info.ReadOnly,
		log: ratelog.New(log), state: handover.Of(h.options.Layout.Pool, info.Serial),
	}
	_ = v.loadStateLocked() // whoever needs it tries again
	v.budget.set(info.Limits)
	storeID, record, err := h.loadRecord(info, log)
	if v.storeID.Store(&storeID); err != nil {
		v.unreadable.Store(new(fault.Damaged.Errorf(`cannot read the volume's local ownership record, so another host may have it: %w; `+
			`if none does, or to delete this copy, first run "vhost-dedup volume end-migration %s --force"`, err, info.Name)))
	}
	v.owner = ownership.NewReconciler(ownership.New(world{carrier, v}, info.Serial, record), v.changeCount, log)
	v.working, v.stop = context.WithCancel(h.working)
	return v
}

// SetDevice must come before any other use of the volume.
func (v *Volume) SetDevice(d Device) { v.device = d }

// Serve lets the volume answer other hosts in the background, until Close. A command
// on a stopped pool does without.
func (v *Volume) Serve() {
	v.served.Store(true)
	v.reconcileIfNeeded(v.Record())
}

// reconcileIfNeeded spares a goroutine for the many volumes that are never migratable.
func (v *Volume) reconcileIfNeeded(p ownership.LocalRecord) {
	if !v.served.Load() || !p.Migratable() {
		return
	}
	v.reconciled.Do(func() {
		v.ended = make(chan struct{})
		go func() {
			defer close(v.ended)
			v.owner.Run(v.working)
		}()
	})
}

// Close ends all work on ownership, and waits for it. Clients are their transport's to end.
func (v *Volume) Close() {
	v.stop()
	if v.reconciled.Do(func() {}); v.ended != nil {
		<-v.ended
	}
}

// Deleted removes the records of a volume that the pool has deleted.
func (v *Volume) Deleted() {
	if err := v.host.removeRecord(v.disk.Serial); err != nil {
		v.log.Warn("cannot remove the local ownership record of a deleted volume", zap.Error(err))
	}
	v.host.registry.Deleted(v.disk.Name)
}

// Name is the one that the volume had when it was opened.
func (v *Volume) Name() string { return v.disk.Name }

// ClientLog is for what clients cause, and so is limited in its rate.
func (v *Volume) ClientLog() *zap.Logger { return v.log }

// SetLimits stores the volume's limits, and applies them to its clients.
func (v *Volume) SetLimits(l dedup.Limits) error {
	err := v.content.SetLimits(l)
	if err == nil {
		v.budget.set(l)
	}
	return err
}

// SetPrivate stores the setting, and tells the device.
func (v *Volume) SetPrivate(on bool) error {
	err := v.content.SetPrivate(on)
	if err == nil {
		v.device.SetPrivate(on)
	}
	return err
}

// SetDiscardGranularity stores the setting, and tells the device.
func (v *Volume) SetDiscardGranularity(bytes int64) error {
	err := v.content.SetDiscardGranularity(bytes)
	if err == nil {
		v.device.SetDiscardGranularity(v.content.Info().DiscardGranularity)
	}
	return err
}
