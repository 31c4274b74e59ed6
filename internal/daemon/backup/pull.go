package backup

import (
	"context"
	"errors"
	"strconv"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
)

// PullOptions are for StagePull and Pull.
type PullOptions struct {
	Name string // of the volume; may be empty for StagePull
	// KeepSerial is for a volume that moves. Any other is a new disk to VMs.
	KeepSerial bool
	FillDelay  time.Duration // as in dedup.Pull
	OnDemand   bool          // likewise
	// AllowUnpinned does without a pin that the store refuses. A volume that moves
	// cannot: its owner forgets each version as soon as it has pushed the next.
	AllowUnpinned bool
	// Lost, if set, makes it a salvage as in dedup.Pool.StageSalvage, which cannot be lazy.
	Lost     func(dedup.Range)
	Progress func(done, total int64) // of a fill

	// These are for Pull alone.
	Lazy   bool
	Finish func(*dedup.Volume) error // if set, comes before the volume appears
}

// StagePull is dedup.Pool.StagePull for a version, with the settings that it has.
// Hold the link until the volume is published, rolled back to or abandoned.
func (l *Link) StagePull(ctx context.Context, which store.Ref, o PullOptions) (v *dedup.Volume, version store.Version, err error) {
	err = l.Call(ctx, func(open *store.Store) (err error) {
		version, err = open.Find(ctx, which)
		return err
	})
	if err != nil {
		return nil, version, err
	}
	pull := dedup.Pull{Ref: ref{l.id, version.Ref}.String(), Size: version.Size, Name: o.Name, SectorSize: int64(version.SectorSize), FillDelay: o.FillDelay, OnDemand: o.OnDemand}
	if o.KeepSerial {
		pull.Serial = version.Settings[settingSerial]
	}
	if o.Lost != nil {
		v, err = l.stageSalvage(ctx, pull, version.Ref, o)
	} else {
		v, err = l.stores.pool.StagePull(ctx, pull)
	}
	if err != nil {
		return nil, version, err
	}
	if !o.AllowUnpinned {
		err = l.stores.requirePin(ctx, v.Info().Lazy.Ref)
	}
	if err == nil {
		err = configure(v, version)
	}
	if err != nil {
		return nil, version, errors.Join(err, v.Abandon())
	}
	return v, version, nil
}

// stageSalvage fails if what is lost may be a prune's work, and no damage.
func (l *Link) stageSalvage(ctx context.Context, pull dedup.Pull, version store.Ref, o PullOptions) (*dedup.Volume, error) {
	lostUnpinned := false
	v, err := l.stores.pool.StageSalvage(ctx, pull, o.Progress, func(r dedup.Range) {
		lostUnpinned = lostUnpinned || l.refusal(pull.Ref) != ""
		o.Lost(r)
	})
	if err != nil || !lostUnpinned {
		return v, err
	}
	if err := l.Call(ctx, func(open *store.Store) error { return checkKept(ctx, open, version) }); err != nil {
		return nil, errors.Join(err, v.Abandon())
	}
	return v, nil
}

func configure(v *dedup.Volume, version store.Version) error {
	if version.Settings[settingPrivate] == "true" {
		if err := v.SetPrivate(true); err != nil {
			return err
		}
	}
	if bytes, err := strconv.ParseInt(version.Settings[settingGranularity], 10, 64); err == nil && bytes != v.Info().DiscardGranularity {
		if err := v.SetDiscardGranularity(bytes); err != nil {
			return err
		}
	}
	return v.SetImported(version.Ref.String())
}

// Pull makes a volume of a version. Unless it is lazy, it appears only once it
// needs the store no more, and waits out any outage for that.
func (l *Link) Pull(ctx context.Context, which store.Ref, o PullOptions) (*dedup.Volume, store.Version, error) {
	// Until the index is rebuilt, what the pool holds would be downloaded again.
	if !o.Lazy {
		if err := l.stores.pool.WaitIndex(ctx); err != nil {
			return nil, store.Version{}, err
		}
	}
	v, version, err := l.StagePull(ctx, which, o)
	if err != nil {
		return nil, version, err
	}
	if !o.Lazy {
		err = v.Fill(ctx, o.Progress)
	}
	if err == nil && o.Finish != nil {
		err = o.Finish(v)
	}
	if err == nil {
		err = v.Publish()
	}
	if err != nil {
		return nil, version, errors.Join(err, v.Abandon())
	}
	l.stores.settle(ctx, func(text string) bool { return text == ref{l.id, version.Ref}.String() })
	return v, version, nil
}
