package migration

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// These keep a deletion or an arrival from destroying what only this host's copy has.

// An owner may be about to be filled in, so a deletion looks at it again for a while.
const (
	fillPoll    = 200 * time.Millisecond
	fillTimeout = 3 * time.Second
)

// CheckDeletable keeps a copy that the volume may depend on. The owner's is kept even
// from force: a VM that was saved while paused looks like one that was shut down.
func (v *Volume) CheckDeletable(ctx context.Context, force bool) error {
	if err := v.attach.CheckRecord(); err != nil {
		return err
	}
	name := v.attach.Name()
	for p, began := v.attach.RefreshQuickly(ctx), time.Now(); ; p = v.attach.Record() {
		switch {
		case !p.Migratable():
			return nil
		case p.Here():
			return fault.Conflict.Errorf(`volume %q is migratable, and no other host is known to have taken it, so a VM that is saved or on its way may have no other copy; `+
				`delete it once another host has taken it and filled it in or, if no host needs it, after "vhost-dedup volume end-migration %[1]s"`, name)
		case force, p.Epoch == 0: // this host has never had the volume
			return nil
		case p.MayHaveMoved():
			return fault.Conflict.Errorf("volume %q may have no other copy, since this pool was copied or moved from %s; if that pool still has it, add --force", name, p.Ownership.Owner.Name)
		}
		lazy, err := v.lazyHost(ctx)
		switch {
		case err != nil:
			return fault.Conflict.Errorf("cannot learn whether the owner of volume %q has filled it in, so this copy may be the only whole one: %w; to delete it all the same, add --force",
				name, advice.Store(err))
		case lazy == "":
			return v.checkNoOwnWrites(ctx)
		case time.Since(began) >= fillTimeout:
			return fault.Conflict.Errorf(`%s is not known to have filled in volume %q, so this copy may be the only whole one outside the store; `+
				`with its daemon running, wait until "vhost-dedup volume info" there shows that it needs the store no more, or add --force`, lazy, name)
		}
		if err := backoff.Sleep(ctx, fillPoll); err != nil {
			return err
		}
	}
}

// checkNoOwnWrites refuses a stale copy with writes that a take-over by force has left behind.
func (v *Volume) checkNoOwnWrites(ctx context.Context) error {
	name := v.attach.Name()
	version, covered, err := v.attach.LastPush(ctx)
	if err != nil || covered {
		return advice.Store(err)
	}
	frozen, err := v.host.Pool.StageSnapshot(name)
	if err != nil {
		return advice.Explain(err)
	}
	defer v.freeLater(frozen.Abandon)
	if v.equalsAny(ctx, frozen, version) {
		return nil
	}
	return fault.Conflict.Errorf("the stale copy of volume %q may have writes that no other copy has, since it was taken over by force; clone or export it first, or add --force", name)
}

// equalsAny reports whether a snapshot is known to have the content of one of some versions.
func (v *Volume) equalsAny(ctx context.Context, frozen *dedup.Volume, versions ...store.Ref) bool {
	link, err := v.link()
	return err == nil && slices.ContainsFunc(versions, func(version store.Ref) bool { return link.IsBase(frozen, version) }) &&
		frozen.ChangesSinceBase(ctx, true, stopAtChange) == nil
}

// lazyHost names a host that may still need the store for the volume, or none.
func (v *Volume) lazyHost(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, attach.TakeTimeout)
	defer cancel()
	p, err := v.attach.Refresh(ctx)
	if err != nil {
		return "", err
	}
	switch d := p.Ownership; {
	case v.attach.Away(p).NameReused:
	case d.Filled:
		return "", nil
	case d.Noted == 0 && !d.Ended: // it may have yet to install the version, and to pin it
		return d.Owner.Name, nil
	}
	// An earlier release never says that it is filled in, and no ownership record follows the end of
	// migration. But a host has a pin for as long as it is lazy.
	link, err := v.link()
	if err != nil {
		return "", err
	}
	return link.OtherHolder(ctx, ownership.VersionsOf(p.Name))
}

func (c carrier) Keep(ctx context.Context, epoch uint32, unless ...store.Ref) error {
	name, err := c.keep(ctx, epoch, unless)
	if err != nil {
		return fmt.Errorf("this host's stale copy may have writes that no other has, and they cannot be kept as a snapshot: %w", err)
	}
	if name != "" {
		c.kept.Store(&name)
		c.host.Log.Warn("the stale copy has writes that the volume lacks, and is kept as a snapshot", zap.String("volume", c.attach.Name()), zap.String("snapshot", name))
	}
	return nil
}

// keep returns the name of the snapshot, which an attempt that was cut short may have made.
func (v *Volume) keep(ctx context.Context, epoch uint32, unless []store.Ref) (string, error) {
	h, source := v.host, v.attach.Name()
	frozen, err := h.Pool.StageSnapshot(source)
	if err != nil {
		return "", advice.Explain(err)
	}
	defer v.freeLater(frozen.Abandon)
	if v.equalsAny(ctx, frozen, unless...) {
		return "", nil
	}
	for attempt := 1; ctx.Err() == nil; attempt++ {
		name := h.nameAfter(source, fmt.Sprintf(".stale-%d", epoch), attempt)
		taken, err := h.Pool.Volume(name)
		if err != nil {
			return name, h.Catalog.Snapshot(ctx, source, name, frozen.Info().Private)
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
func (h *Host) nameAfter(volume, suffix string, attempt int) string {
	if attempt > 1 {
		suffix += fmt.Sprintf("-%d", attempt)
	}
	for len(volume) > 1 && h.Catalog.CheckName(volume+suffix) != nil {
		volume = volume[:len(volume)-1]
	}
	return volume + suffix
}
