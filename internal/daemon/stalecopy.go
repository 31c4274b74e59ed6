package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
)

// These keep a deletion or an arrival from destroying what only this host's copy has.

// fillPoll is the time between two looks at an owner that may be about to be filled in.
const fillPoll = 200 * time.Millisecond

// checkDeletable keeps a copy that the volume may depend on. The owner's is kept even
// from force: a VM that was saved while paused looks like one that was shut down.
func (y *migrator) checkDeletable(ctx context.Context, force bool) error {
	if lost := y.lost.Load(); lost != nil {
		return fault.Damaged.Wrap(*lost)
	}
	name := y.v.path.disk.Name
	for p, began := y.glance(ctx), time.Now(); ; p = y.LocalRecord() {
		switch {
		case !p.Migratable():
			return nil
		case p.Here():
			return fault.Conflict.Errorf(`volume %q travels, and no other host is known to have taken it, so a VM that is saved or on its way may have no other copy; `+
				`delete it once another host has taken it and filled it in or, if no host needs it, after "vhost-dedup volume stay %[1]s"`, name)
		case force, p.Tenure == 0: // this host has never had the volume
			return nil
		case p.MayHaveMoved():
			return fault.Conflict.Errorf("volume %q may have no other copy, since this pool was copied or moved from %s; if that pool still has it, add --force", name, p.Ownership.Owner.Name)
		}
		lazy, err := y.lazyHost(ctx)
		switch {
		case err != nil:
			return fault.Conflict.Errorf("cannot learn whether the owner of volume %q has filled it in, so this copy may be the only whole one: %w; to delete it all the same, add --force",
				name, advice.Store(err))
		case lazy == "":
			return y.checkNoOwnWrites(ctx)
		case time.Since(began) >= briefPatience:
			return fault.Conflict.Errorf(`%s is not known to have filled in volume %q, so this copy may be the only whole one outside the store; `+
				`with its daemon running, wait until "vhost-dedup volume info" there shows that it needs the store no more, or add --force`, lazy, name)
		}
		if err := pause(ctx, fillPoll); err != nil {
			return err
		}
	}
}

// checkNoOwnWrites refuses a stale copy with writes that a take-over by force has left behind.
func (y *migrator) checkNoOwnWrites(ctx context.Context) error {
	name := y.v.path.disk.Name
	version, covered, err := y.LastPush(ctx)
	if err != nil || covered {
		return advice.Store(err)
	}
	frozen, err := y.m.pool.StageSnapshot(name)
	if err != nil {
		return advice.Explain(err)
	}
	defer y.freeLater(frozen.Abandon)
	if y.equalsAny(ctx, frozen, version) {
		return nil
	}
	return fault.Conflict.Errorf("the stale copy of volume %q may have writes that no other copy has, since it was taken over by force; clone or export it first, or add --force", name)
}

// equalsAny reports whether a snapshot is known to have the content of one of some versions.
func (y *migrator) equalsAny(ctx context.Context, frozen *dedup.Volume, versions ...store.Ref) bool {
	link, err := y.link()
	return err == nil && slices.ContainsFunc(versions, func(version store.Ref) bool { return link.IsBase(frozen, version) }) &&
		frozen.ChangesSinceBase(ctx, true, stopAtChange) == nil
}

// lazyHost names a host that may still need the store for the volume, or none.
func (y *migrator) lazyHost(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, takePatience)
	defer cancel()
	p, err := y.Refresh(ctx)
	if err != nil {
		return "", err
	}
	switch d := p.Ownership; {
	case y.Away(p).NameReused:
	case d.Filled:
		return "", nil
	case d.Noted == 0 && !d.Ended: // it may have yet to install the version, and to pin it
		return d.Owner.Name, nil
	}
	// An earlier release never says that it is filled in, and no ownership record follows the end of
	// the travels. But a host has a pin for as long as it is lazy.
	link, err := y.link()
	if err != nil {
		return "", err
	}
	return link.OtherHolder(ctx, ownership.VersionsOf(p.Name))
}

// Filled implements ownership.World.
func (y *migrator) Filled() bool { return y.v.store.Info().Lazy.Ref == "" }

// Keep implements ownership.World.
func (y *migrator) Keep(ctx context.Context, tenure uint32, unless ...store.Ref) error {
	name, err := y.keep(ctx, tenure, unless)
	if err != nil {
		return fmt.Errorf("this host's stale copy may have writes that no other has, and they cannot be kept as a snapshot: %w", err)
	}
	if name != "" {
		y.kept.Store(&name)
		y.m.log.Warn("the stale copy has writes that the volume lacks, and is kept as a snapshot", zap.String("volume", y.v.path.disk.Name), zap.String("snapshot", name))
	}
	return nil
}

// keep returns the name of the snapshot, which an attempt that was cut short may have made.
func (y *migrator) keep(ctx context.Context, tenure uint32, unless []store.Ref) (string, error) {
	m, source := y.m, y.v.path.disk.Name
	frozen, err := m.pool.StageSnapshot(source)
	if err != nil {
		return "", advice.Explain(err)
	}
	defer y.freeLater(frozen.Abandon)
	if y.equalsAny(ctx, frozen, unless...) {
		return "", nil
	}
	for attempt := 1; ctx.Err() == nil; attempt++ {
		name := m.nameAfter(source, fmt.Sprintf(".stale-%d", tenure), attempt)
		taken, err := m.pool.Volume(name)
		if err != nil {
			_, err := m.Copy(ctx, []control.Spec{{Name: name, Source: source, Snapshot: true, Private: frozen.Info().Private}})
			return name, err
		}
		if info := taken.Info(); info.ReadOnly && info.Size == frozen.Info().Size && frozen.Changes(ctx, taken, stopAtChange) == nil {
			return name, nil
		}
	}
	return "", ctx.Err()
}

var errChanged = errors.New("the content differs")

func stopAtChange(dedup.Change) error { return errChanged }

// nameAfter cuts the volume's name as far as the limits on names and sockets demand.
func (m *manager) nameAfter(volume, suffix string, attempt int) string {
	if attempt > 1 {
		suffix += fmt.Sprintf("-%d", attempt)
	}
	for len(volume) > 1 && (CheckName(volume+suffix) != nil || layout.CheckSocketPath(m.layout.Volume(volume+suffix)) != nil) {
		volume = volume[:len(volume)-1]
	}
	return volume + suffix
}
