package fill

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// Pull describes a volume to make from a version.
type Pull struct {
	Ref  string // see MaxRefLength
	Size int64  // of the version

	Name       string // may be empty if the volume is not to be published
	Serial     string // as in VolumeInfo; empty for a new one
	SectorSize int64  // zero means 512

	// FillDelay leaves the remote to the caller and to reads for a while, at first.
	FillDelay time.Duration
	// OnDemand fetches only what requests need, until a Fill, another kind of pull of the
	// version, or the next Open. It leaves alone a fill that has begun.
	OnDemand bool
}

func recordOf(o Pull) (r journal.Record, err error) {
	v := catalog.Volume{Size: o.Size, Flags: catalog.Staged}
	if o.Serial != "" {
		v.Serial, err = catalog.ParseSerial(o.Serial)
	}
	err = cmp.Or(err, catalog.CheckRef(o.Ref), v.SetSectorSize(cmp.Or(o.SectorSize, catalog.SectorSize)), v.CheckWholeSectors())
	return journal.Record{Name: cmp.Or(o.Name, "pull-"+rand.Text()), Serial: v.Serial, Size: o.Size, Flags: uint16(v.Flags)}, err
}

// Stage is dedup.Pool.StagePull.
func (l *Filler) Stage(ctx context.Context, o Pull) (*volume.Volume, error) {
	return l.stage(ctx, o, func(*catalog.Volume) bool { return true })
}

// stage copies only a kept volume that suits.
func (l *Filler) stage(ctx context.Context, o Pull, suits func(*catalog.Volume) bool) (*volume.Volume, error) {
	record, err := recordOf(o)
	if err != nil {
		return nil, err
	}
	if l.remotes == nil {
		return nil, errNoRemotes
	}
	ctx, cancel := l.Scheduler.WhileServing(ctx)
	defer cancel()
	unlock, err := l.lockRef(ctx, o.Ref)
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := l.volumes.CreateOne(record, func(tx *ledger.Tx, r *journal.Record) error { return findSource(tx, r, o.Ref, suits) })
	if err != nil {
		return nil, err
	}
	var base core.VolumeID
	var needs string
	var shared *fetcher
	l.Ledger.Exclusive(func(tx *ledger.Tx) {
		base, needs, shared = v.State(tx).Base, l.Info(tx, v.State(tx).Backing).Ref, l.fetchers[v.State(tx).Backing]
	})
	if shared != nil && !o.OnDemand && shared.onDemand.Load() {
		shared.tryAgain()
	}
	if base == 0 {
		err = l.attach(ctx, v, o)
	} else if needs == o.Ref {
		err = l.remotes.Pin(ctx, o.Ref) // a crash may have come before the first
	}
	if err != nil {
		return nil, errors.Join(err, v.Abandon())
	}
	return v, nil
}

// findSource makes the volume a copy of the version, if the pool has that.
// A pull may be meant to restore what is damaged here, and must not copy that.
func findSource(tx *ledger.Tx, r *journal.Record, ref string, suits func(*catalog.Volume) bool) error {
	if other := tx.Catalog.WithSerial(r.Serial); other != nil {
		return fmt.Errorf("serial %s is that of volume %q: the %w", catalog.FormatSerial(r.Serial), other.Name, core.ErrExists)
	}
	known := tx.Catalog.WithRef(ref, func(v *catalog.Volume) bool {
		return v.Available() && v.Size == r.Size && !v.Suspect && suits(v)
	})
	if known != nil && tx.Blocks.Damaged() == 0 {
		r.Source = known.ID
	}
	return nil
}

// attach gives an empty volume a new backing. That is durable before the version is
// pinned, so that no crash leaves a pin which the pool does not know of.
func (l *Filler) attach(ctx context.Context, v *volume.Volume, o Pull) error {
	var f *fetcher
	err := v.AttachBacking(o.Ref, func(tx *ledger.Tx, backing *volume.Volume) {
		f = l.addFetcher(tx, backing, o.FillDelay)
		f.onDemand.Store(o.OnDemand)
	})
	if err != nil {
		return err
	}
	defer f.task.Wake() // which also releases the pin
	return l.remotes.Pin(ctx, o.Ref)
}

// StageSalvage is dedup.Pool.StageSalvage.
func (l *Filler) StageSalvage(ctx context.Context, o Pull, progress background.Progress, lost func(core.Range)) (*volume.Volume, error) {
	record, err := recordOf(o)
	if err != nil {
		return nil, err
	}
	// This keeps a backing of exactly this version while that fills. A base that is
	// lazy itself would have the markers of another.
	holder, err := l.stage(ctx, Pull{Ref: o.Ref, Size: o.Size}, func(kept *catalog.Volume) bool {
		return kept.Backing == 0 || kept.Backing == kept.ID
	})
	if err != nil {
		return nil, err
	}
	if err = l.await(ctx, holder, progress, true); err != nil && !errors.Is(err, errOnlyDamageLeft) {
		return nil, errors.Join(err, holder.Abandon())
	}
	// The backing is copied and not given up: other pulls may share it, and the
	// damage may yet be repaired for them.
	record.Source = holder.Current().Base
	v, err := l.volumes.CreateOne(record, nil)
	if err != nil {
		return nil, errors.Join(err, holder.Abandon())
	}
	if err := errors.Join(giveUpAbsent(ctx, v, lost), holder.Abandon()); err != nil {
		return nil, errors.Join(err, v.Abandon())
	}
	return v, nil
}

// giveUpAbsent parts a copy of a backing from it, which leaves its markers lost.
func giveUpAbsent(ctx context.Context, v *volume.Volume, lost func(core.Range)) error {
	s := v.Current()
	if s.Backing == 0 {
		return nil
	}
	if err := v.Detach(journal.FromBase|journal.FromBacking, volume.Always); err != nil {
		return err
	}
	if err := v.UnmapFrom(s.Blocks(), volume.Always); err != nil {
		return err
	}
	return v.AbsentRanges(ctx, lost)
}
