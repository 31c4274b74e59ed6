package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
)

// The names of a version's settings.
const (
	settingSerial      = "serial"
	settingPrivate     = "private"
	settingGranularity = "discard_granularity"
	settingHome        = "home" // of the pool that pushed it; see record
)

// pushAttempts allows for a parent that is gone, and for a prune's fence.
const pushAttempts = 3

// PushOptions are for Push.
type PushOptions struct {
	Name     string // in the store; empty for the volume's, unless that is ErrForeign
	Hurry    bool   // as in store.PushSpec
	Urgent   bool   // a VM's pause may come to wait for it; dedup.Pool.FreeBases must follow
	KeepBase bool   // which a move counts on
	Progress func(done, total int64)
}

// Pushed is what a push did.
type Pushed struct {
	store.Version
	BytesRead int64 // of the volume
}

// Push stores the volume as it is at this moment, and makes that its base.
func (l *Link) Push(ctx context.Context, v *dedup.Volume, o PushOptions) (pushed Pushed, err error) {
	s, info := l.stores, v.Info()
	frozen, err := s.pool.StageSnapshot(info.Name)
	if err != nil {
		return pushed, err
	}
	defer func() {
		if err := frozen.Abandon(); err != nil && ctx.Err() == nil {
			s.Log.Warn("a push's snapshot is not freed until the next start", zap.Error(err))
		}
	}()
	now := frozen.Info()
	spec := store.PushSpec{Name: cmp.Or(o.Name, info.Name), Hurry: o.Hurry, Volume: store.Volume{
		Size: now.Size, SectorSize: int(now.SectorSize),
		Settings: map[string]string{
			settingSerial: info.Serial, settingPrivate: strconv.FormatBool(now.Private), settingGranularity: strconv.FormatInt(now.DiscardGranularity, 10),
			settingHome: s.home,
		},
	}}
	if base := parseRef(now.Base); base.store == l.id {
		spec.Parent = base.version
	}
	err = l.usePush(ctx, o.Urgent, func(ctx context.Context, open *store.Store) (err error) {
		if o.Name == "" && spec.Parent.Name != spec.Name {
			if err := checkNotForeign(ctx, open, spec); err != nil {
				return err
			}
		}
		for range pushAttempts {
			from := &source{volume: frozen, sinceBase: spec.Parent != store.Ref{}, hurry: o.Hurry, progress: o.Progress}
			pushed.Version, err = open.Push(ctx, spec, from)
			if pushed.BytesRead += from.done; errors.Is(err, store.ErrParentGone) {
				spec.Parent = store.Ref{}
			} else if !errors.Is(err, store.ErrFenced) {
				break
			}
		}
		return err
	})
	if err != nil || o.KeepBase {
		return pushed, err
	}
	setBase := v.SetBase
	if o.Urgent {
		setBase = v.SwapBase
	}
	// The version stands whatever becomes of this, and the old base is still true.
	if err := setBase(frozen, ref{l.id, pushed.Ref}.String()); err != nil && !errors.Is(err, dedup.ErrNotFound) {
		s.Log.Warn("cannot note a push, so the next reads its changes again", zap.String("volume", info.Name), zap.Error(err))
	}
	return pushed, nil
}

// ErrForeign is a name under which another pool keeps a volume that is unrelated.
var ErrForeign = errors.New("the store has another pool's volume of that name")

// checkNotForeign keeps two hosts' volumes from sharing a history by chance, in which
// a pull could get the wrong one, and keeping the last could forget all of the other.
func checkNotForeign(ctx context.Context, open *store.Store, spec store.PushSpec) error {
	last, err := open.Find(ctx, store.Ref{Name: spec.Name})
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, store.ErrDamaged):
		return nil
	case err != nil:
		return err
	case last.Settings[settingHome] == spec.Settings[settingHome], last.Settings[settingSerial] == spec.Settings[settingSerial]:
		return nil
	}
	return fmt.Errorf("%w: %s, from %s", ErrForeign, last.Ref, last.Host)
}

// A source is a snapshot as the store reads it.
type source struct {
	volume           *dedup.Volume
	sinceBase, hurry bool
	progress         func(done, total int64) // may be nil

	mu          sync.Mutex
	done, total int64
}

func (s *source) walk(ctx context.Context, visit func(store.Extent) error) error {
	inBlocks := func(c dedup.Change) error {
		return visit(store.Extent{First: c.Offset / store.BlockSize, Count: (c.Length + store.BlockSize - 1) / store.BlockSize, Hole: c.Hole})
	}
	if s.sinceBase {
		return s.volume.ChangesSinceBase(ctx, s.hurry, inBlocks)
	}
	return s.volume.Changes(ctx, nil, inBlocks)
}

// Changes implements store.Source. Nothing is read before it yields, so total needs no lock.
func (s *source) Changes(ctx context.Context, yield func(store.Extent) error) error {
	if s.progress != nil {
		err := s.walk(ctx, func(e store.Extent) error {
			if !e.Hole {
				s.total += e.Count * store.BlockSize
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return s.walk(ctx, yield)
}

// Read implements store.Source.
func (s *source) Read(ctx context.Context, extents []store.Extent, data []byte, fingerprints []store.Fingerprint) error {
	ranges, fps := make([]dedup.Range, len(extents)), make([]dedup.Fingerprint, len(fingerprints))
	for i, e := range extents {
		ranges[i] = dedup.Range{Offset: e.First * store.BlockSize, Length: e.Count * store.BlockSize}
	}
	if err := s.volume.GatherBlocks(ctx, data, ranges, fps); err != nil {
		return err
	}
	for i, fp := range fps {
		fingerprints[i] = fp
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.done += int64(len(data)); s.progress != nil {
		s.progress(s.done, s.total)
	}
	return nil
}
