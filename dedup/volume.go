package dedup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// Volume is a thin disk in a pool. Its methods are safe for concurrent use.
type Volume struct {
	pool  *Pool
	inner *volume.Volume
}

// VolumeInfo describes a volume at one moment.
type VolumeInfo struct {
	Name         string
	Serial       string // unique, and at most 20 bytes
	Size         int64  // bytes, a multiple of 512
	MappedBlocks int64  // blocks that are not holes; a lazy volume counts few until it is filled
	ReadOnly     bool
	Private      bool // shares no reads with other volumes
	WriteThrough bool // remembered for the device that serves the volume
	Stale        bool // remembered for a snapshot that was taken of an outdated copy of its volume

	// These are remembered for the device too, and copies inherit them.
	SectorSize         int64 // 512 or 4096; Size is a multiple of it
	DiscardGranularity int64 // bytes

	Limits Limits // remembered for the device; copies have none

	Base string   // the reference of the version that it was last pushed to or pulled from, or ""
	Lazy LazyInfo // the zero value unless it needs a remote
}

// Limits are the most that a volume's guest should get. Zero is no limit. The
// pool only remembers them.
type Limits struct {
	IOPS      int64
	Bandwidth int64 // bytes a second
}

// Info describes the volume.
func (v *Volume) Info() (info VolumeInfo) {
	v.pool.ledger.Shared(func(tx *ledger.Tx) { info = v.pool.describe(tx, v.inner) })
	return info
}

func (p *Pool) describe(tx *ledger.Tx, v *volume.Volume) VolumeInfo {
	s := v.State(tx)
	has := func(flag catalog.Flags) bool { return s.Flags&flag != 0 }
	info := VolumeInfo{
		Name: s.Name, Serial: catalog.FormatSerial(s.Serial), Size: s.Size, MappedBlocks: s.Root.Mapped,
		ReadOnly: has(catalog.ReadOnly), Private: has(catalog.Private), WriteThrough: has(catalog.WriteThrough), Stale: has(catalog.Stale),
		SectorSize: s.SectorSize(), DiscardGranularity: s.DiscardGranularity(),
		Limits: Limits{s.IOPS, s.Bandwidth}, Lazy: p.filler.Info(tx, s.Backing),
	}
	if base := tx.Catalog.Get(s.Base); base != nil {
		info.Base = base.Ref
	}
	return info
}

// Origin says when and from what a volume was made. It is the zero value for
// one that an earlier release made.
type Origin struct {
	Created  time.Time
	Imported bool
	// Source is the name of the image, or the one that the copied volume had then.
	Source       string
	SourceSerial string // of that volume
}

// Origin returns the volume's.
func (v *Volume) Origin() Origin {
	s := v.inner.Current()
	o := Origin{Imported: s.Flags&catalog.Imported != 0, Source: s.Source}
	if s.Created != 0 {
		o.Created = time.Unix(s.Created, 0).UTC()
	}
	if s.SourceSerial != 0 {
		o.SourceSerial = catalog.FormatSerial(s.SourceSerial)
	}
	return o
}

// Counters returns the volume's activity since the pool was opened.
func (v *Volume) Counters() Counters { return v.inner.Meter.Total() }

// SetLimits durably sets VolumeInfo.Limits.
func (v *Volume) SetLimits(l Limits) error {
	if l.IOPS < 0 || l.Bandwidth < 0 {
		return fmt.Errorf("%w limit: it cannot be negative", ErrInvalid)
	}
	return v.inner.Amend(journal.Record{Kind: journal.Limit, IOPS: l.IOPS, Bandwidth: l.Bandwidth}, volume.Always)
}

// SetPrivate durably sets VolumeInfo.Private.
func (v *Volume) SetPrivate(on bool) error { return v.inner.SetFlag(catalog.Private, on) }

// SetWriteThrough durably sets VolumeInfo.WriteThrough, and flushes.
func (v *Volume) SetWriteThrough(on bool) error { return v.inner.SetFlag(catalog.WriteThrough, on) }

// SetSectorSize durably sets VolumeInfo.SectorSize to 512 or 4096.
func (v *Volume) SetSectorSize(bytes int64) error {
	return v.setGeometry((*catalog.Volume).SetSectorSize, bytes)
}

// SetDiscardGranularity durably sets VolumeInfo.DiscardGranularity to a power
// of two from 4 KiB to 1 MiB.
func (v *Volume) SetDiscardGranularity(bytes int64) error {
	return v.setGeometry((*catalog.Volume).SetDiscardGranularity, bytes)
}

// setGeometry refuses a bad value before the flush that any change costs.
func (v *Volume) setGeometry(set func(*catalog.Volume, int64) error, bytes int64) error {
	if err := set(new(catalog.Volume), bytes); err != nil {
		return err
	}
	return v.inner.Update(func(s *catalog.Volume) error { return set(s, bytes) })
}

// Resize sets the volume's size in bytes. Shrinking discards what lies beyond
// the new end; what growing adds reads as zeros. If it fails, the size is as it
// was, unless the pool has turned read-only.
func (v *Volume) Resize(size int64) error {
	if err := catalog.CheckSize(size); err != nil {
		return err
	}
	v.inner.Resizing.Lock()
	defer v.inner.Resizing.Unlock()
	// Nothing is cleared while it is inside the volume, so a crash never harms
	// data. It can leave some beyond the end, which growing therefore clears first.
	old := v.inner.Current()
	if size > old.Size {
		if err := v.clearFrom(old.Size); err != nil {
			return err
		}
	}
	err := v.inner.Update(func(s *catalog.Volume) error { s.Size = size; return s.Permit(true, 0) })
	if err != nil || size > old.Size {
		return err
	}
	if err := v.clearFrom(size); err != nil && !errors.Is(err, core.ErrClosed) {
		v.pool.log.Warn("the volume has shrunk, but not all that lay beyond is freed yet", zap.String("volume", old.Name), zap.Error(err))
	}
	return nil
}

// clearFrom zeroes everything from a byte offset on, to the end of the map.
func (v *Volume) clearFrom(off int64) error {
	err := v.inner.UnmapFrom(core.BlockAfter(off), v.inner.Writable)
	if rest := -off & (BlockSize - 1); err == nil && rest > 0 {
		err = v.pool.engine.Do(v.inner, ioqueue.Call{Op: OpWriteZeroes, Offset: off, Length: rest, PastEnd: true})
	}
	return err
}

// ExclusiveBytes returns the distinct blocks that deleting the volume would
// free, at BlockSize each, with those of a base or backing that would go too. It
// reads the part of the map that no other volume shares, so it is exact only
// while nothing is written. Progress may be nil.
func (v *Volume) ExclusiveBytes(ctx context.Context, progress func(done, total int64)) (int64, error) {
	return whileOpen(v.pool, func() (int64, error) {
		return v.inner.ExclusiveBytes(v.pool.scheduler.NewJob(ctx, background.Normal, progress))
	})
}
