package daemon

import (
	"context"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/size"
)

func (e *entry) describe() control.Volume {
	info, use := e.store.Info(), e.usage()
	d := control.Volume{
		Name: info.Name, Size: info.Size, MappedBlocks: info.MappedBlocks,
		Serial: info.Serial, Socket: e.manager.layout.Volume(info.Name), Unserved: e.unserved(), NBD: e.manager.layout.NBDURI(info.Name),
		ReadOnly: info.ReadOnly, Private: info.Private, WriteThrough: info.WriteThrough,
		Attached: use.Attached, Waiting: use.Waiting, SectorSize: info.SectorSize, DiscardGranularity: info.DiscardGranularity,
		IOPS: info.Limits.IOPS, Bandwidth: info.Limits.Bandwidth, NeedsStore: info.Lazy.Ref != "",
	}
	if v := e.opened.Load(); v != nil {
		d.Agent, d.RefusesVM, d.MigrationState = v.lender.Stats().Agent, v.attach.RefusesAVM(), v.migrationState()
		d.NBDConnections = int64(len(v.attach.Members()))
	}
	return d
}

func (m *manager) Update(ctx context.Context, name string, change control.Change) (control.Volume, error) {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	limits, err := changedLimits(v.store.Info().Limits, change)
	if err != nil {
		return control.Volume{}, err
	}
	if change.Private != nil || change.DiscardGranularity != nil { // the next migration would undo them
		if err := v.attach.CheckCurrent(ctx); err != nil {
			return control.Volume{}, err
		}
	}
	// This comes first so that a bad value is refused before anything is cut off.
	if change.DiscardGranularity != nil {
		if err := v.attach.SetDiscardGranularity(*change.DiscardGranularity); err != nil {
			return control.Volume{}, advice.Explain(err)
		}
	}
	told := true
	if change.Size != nil {
		if err := v.attach.Change(ctx, func() error { return m.resize(v, *change.Size, change.Force) }); err != nil {
			return control.Volume{}, err
		}
		told = m.tellSize(v)
	}
	if change.Private != nil {
		if err := v.attach.SetPrivate(*change.Private); err != nil {
			return control.Volume{}, advice.Explain(err)
		}
	}
	if change.DropBase {
		if err := v.store.DropBase(); err != nil {
			return control.Volume{}, advice.Explain(err)
		}
		m.stores.Sweep()
	}
	if limits != v.store.Info().Limits {
		if err := v.attach.SetLimits(limits); err != nil {
			return control.Volume{}, advice.Explain(err)
		}
		m.log.Info("volume's limits set", zap.String("volume", name), zap.Int64("iops", limits.IOPS), zap.Int64("bandwidth", limits.Bandwidth))
	}
	changed := v.describe()
	changed.SizePending = !told
	return changed, nil
}

// leastBandwidth catches a size that lacks its unit, and would stall a guest.
const leastBandwidth = 64 << 10

func changedLimits(l dedup.Limits, change control.Change) (dedup.Limits, error) {
	if change.IOPS != nil {
		l.IOPS = *change.IOPS
	}
	if change.Bandwidth != nil {
		l.Bandwidth = *change.Bandwidth
	}
	switch {
	case l.IOPS < 0:
		return l, fault.Invalid.Errorf("a limit of %d IOPS is negative; give 0 for none", l.IOPS)
	case l.Bandwidth != 0 && l.Bandwidth < leastBandwidth:
		return l, fault.Invalid.Errorf("a bandwidth of %d bytes a second is too little; give at least %s, or 0 for no limit", l.Bandwidth, size.Exact(leastBandwidth))
	}
	return l, nil
}

func (m *manager) resize(v *volume, bytes int64, force bool) error {
	info := v.store.Info()
	if info.ReadOnly {
		return fault.Invalid.Errorf("volume %q is a read-only snapshot; clone it, and resize the clone", info.Name)
	}
	if bytes < info.Size && !force {
		return fault.Invalid.Errorf("shrinking volume %q from %s to %s destroys what lies beyond; shrink its filesystems first, then add --force",
			info.Name, size.Exact(info.Size), size.Exact(bytes))
	}
	if bytes < info.Size {
		if err := v.attach.OutdateSaves(); err != nil {
			return err
		}
	}
	if err := v.store.Resize(bytes); err != nil {
		return advice.Explain(err)
	}
	m.log.Info("volume resized", zap.String("volume", info.Name), zap.Int64("size", bytes))
	return nil
}

// tellSize reports whether the volume's VM, if it has one, now knows its size.
func (m *manager) tellSize(v *volume) bool {
	// Asked first, since a VM that comes back meanwhile may get the old size.
	use := v.attach.Usage()
	waiting := use.Waiting && !use.Waiter.IsMember()
	if v.endpoint == nil {
		return !waiting
	}
	told := make(chan bool, 1)
	go func() { told <- v.endpoint.TellSize(v.store.Info().Size) }()
	select {
	case heard := <-told:
		return heard && !waiting
	case <-m.working.Done():
		return !waiting && !v.attach.Usage().Attached
	}
}
