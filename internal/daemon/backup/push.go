package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// The names of a version's settings, beside the store's own.
const (
	settingSerial      = store.SettingSerial
	settingPrivate     = "private"
	settingGranularity = "discard_granularity"
)

// pushAttempts allows for a parent that is gone, and for a prune's fence.
const pushAttempts = 3

// PushOptions are for Push.
type PushOptions struct {
	Name      string // in the store; empty for the volume's, unless another pool's volume has that
	SkipDedup bool   // as in store.PushSpec
	Urgent    bool   // a VM's pause may come to wait for it; dedup.Pool.FreeBases must follow
	Progress  func(done, total int64)

	// These are set by JudgeSource.
	keepBase bool // which a migration through another store counts on
	// owned says that the volume, or the one that it is a snapshot of, is migratable, and
	// that this host has it. Other pools' backups of it are then its own.
	owned bool
	stale error // if set, refuses a name that has backups of the snapshot's source
}

// Pushed is what a push did.
type Pushed struct {
	store.Version
	BytesRead int64 // of the volume
	Warnings  []string
}

// Push stores the volume as it is at this moment, and makes that its base.
func (l *Link) Push(ctx context.Context, v *dedup.Volume, o PushOptions) (pushed Pushed, err error) {
	s, info := l.stores, v.Info()
	frozen, err := s.freeze(v)
	if err != nil {
		return pushed, err
	}
	defer s.discard(ctx, frozen)
	// While it waits for another store, a push must hold nothing of this one. Any
	// other failure of the fill matters only if the push reads those blocks.
	if lazy := frozen.Info().Lazy.Ref; lazy != "" && parseRef(lazy).store != l.id && !o.Urgent {
		_ = frozen.Fill(ctx, nil)
	}
	of := s.sourceOf(v)
	spec := l.specOf(frozen, info, of, o)
	after := lineageCheck{
		source: of.Serial, parent: spec.Parent, owned: o.owned, stale: o.stale,
		deliberate: o.Name != "" || spec.Parent.Name == spec.Name || pulledFrom(v, spec.Name),
	}
	if !ownership.Reserves(spec.Name) {
		spec.Follow = after.follow
	}
	err = l.usePush(ctx, o.Urgent, func(ctx context.Context, open *store.Store) (err error) {
		pushed, err = pushFrozen(ctx, open, frozen, spec, o.Progress)
		return err
	})
	if errors.Is(err, store.ErrUnreachable) || errors.Is(err, store.ErrNoStore) {
		s.noteUnreachable(l.address(), err)
	}
	if err != nil {
		return pushed, err
	}
	pushed.Warnings = append(pushed.Warnings, after.warnings(pushed.Version)...)
	// The next snapshot inherits its source's base, so that it too is read only where it differs.
	// One that goes under its own name begins no such series, and a move counts on its base.
	if of.Volume != nil && of.Volume != v && (o.Name != "" || of.Volume.Info().Base == "") && !o.owned && o.stale == nil && !pushed.Late() {
		if again, err := s.freeze(v); err == nil {
			defer s.discard(ctx, again)
			l.noteBase(of.Volume.SetBase, again, pushed.Ref)
		}
	}
	switch {
	case o.keepBase:
	case o.Urgent:
		l.noteBase(v.SwapBase, frozen, pushed.Ref)
	default:
		l.noteBase(v.SetBase, frozen, pushed.Ref)
	}
	return pushed, nil
}

// freeze takes a hidden snapshot. The pool finds a volume by its name, which another
// may have taken since the caller found this one.
func (s *Stores) freeze(v *dedup.Volume) (*dedup.Volume, error) {
	info := v.Info()
	frozen, err := s.pool.StageSnapshot(info.Name)
	if err == nil && frozen.Origin().SourceSerial != info.Serial {
		return nil, errors.Join(fault.NotFound.Errorf("volume %q was deleted after its push began, and another has its name now", info.Name), frozen.Abandon())
	}
	return frozen, err
}

func (s *Stores) discard(ctx context.Context, frozen *dedup.Volume) {
	if err := frozen.Abandon(); err != nil && ctx.Err() == nil {
		s.Log.Warn("a push's snapshot is not freed until the next start", zap.Error(err))
	}
}

func (l *Link) specOf(frozen *dedup.Volume, named dedup.VolumeInfo, of Source, o PushOptions) store.PushSpec {
	now, taken := frozen.Info(), cmp.Or(of.snapshot, frozen)
	spec := store.PushSpec{Name: cmp.Or(o.Name, named.Name), SkipDedup: o.SkipDedup, Volume: store.Volume{
		Size: now.Size, SectorSize: int(now.SectorSize),
		Settings: map[string]string{
			settingSerial: named.Serial, settingPrivate: strconv.FormatBool(now.Private), settingGranularity: strconv.FormatInt(now.DiscardGranularity, 10),
			store.SettingPool: l.stores.home, store.SettingSource: of.Serial,
			store.SettingTaken: strconv.FormatInt(taken.Origin().Created.Unix(), 10), store.SettingSequence: strconv.FormatUint(taken.Sequence(), 10),
		},
	}}
	if base := parseRef(now.Base); base.store == l.id {
		spec.Parent = base.version
	}
	return spec
}

func pushFrozen(ctx context.Context, open *store.Store, frozen *dedup.Volume, spec store.PushSpec, progress func(done, total int64)) (pushed Pushed, err error) {
	for range pushAttempts {
		from := &source{volume: frozen, sinceBase: spec.Parent != store.Ref{}, urgent: spec.SkipDedup, progress: progress}
		pushed.Version, err = open.Push(ctx, spec, from)
		if pushed.BytesRead += from.done; !errors.Is(err, store.ErrParentGone) && !errors.Is(err, store.ErrFenced) {
			break
		}
		if errors.Is(err, store.ErrDamaged) {
			pushed.Warnings = append(pushed.Warnings, fmt.Sprintf(`the store has lost all or part of %s, so the whole volume was read (%v); "vhost-dedup store check" names the versions that are harmed`,
				spec.Parent, err))
		}
		if errors.Is(err, store.ErrParentGone) {
			spec.Parent = store.Ref{}
		}
	}
	return pushed, err
}

// noteBase only warns: the version stands whatever becomes of this, and the old base is still true.
func (l *Link) noteBase(set func(*dedup.Volume, string) error, frozen *dedup.Volume, version store.Ref) {
	if err := set(frozen, ref{l.id, version}.String()); err != nil && !errors.Is(err, dedup.ErrNotFound) {
		l.stores.Log.Warn("cannot note a push, so the next reads its changes again", zap.Stringer("version", version), zap.Error(err))
	}
}
