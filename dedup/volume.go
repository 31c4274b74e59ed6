package dedup

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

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

// Volume is a thin disk in a pool. Its methods are safe for concurrent use.
type Volume struct {
	pool  *Pool
	id    core.VolumeID
	state *catalog.Volume // requires the pool's lock
	feed  *feed           // of a backing

	resizeMu  sync.Mutex
	rollbacks uint64 // requires the pool's lock

	countersMu sync.Mutex
	counters   Counters
}

// Info describes the volume.
func (v *Volume) Info() VolumeInfo {
	v.pool.meta.Mu.Lock()
	defer v.pool.meta.Mu.Unlock()
	return v.infoLocked()
}

func (v *Volume) infoLocked() VolumeInfo {
	s := v.state
	return VolumeInfo{
		Name: s.Name, Serial: serialText(s.Serial), Size: s.Size, MappedBlocks: s.Root.Mapped,
		ReadOnly: s.Flags&catalog.ReadOnly != 0, Private: s.Flags&catalog.Private != 0, WriteThrough: s.Flags&catalog.WriteThrough != 0,
		Stale: s.Flags&catalog.Stale != 0, SectorSize: sectorSize(s), DiscardGranularity: discardGranularity(s),
		Limits: Limits{s.IOPS, s.Bandwidth}, Base: v.baseRefLocked(), Lazy: v.lazyInfoLocked(),
	}
}

func serialText(serial uint64) string { return fmt.Sprintf("vd-%016x", serial) }

// Counters returns the volume's activity since the pool was opened.
func (v *Volume) Counters() Counters {
	v.countersMu.Lock()
	defer v.countersMu.Unlock()
	return v.counters
}

func (v *Volume) count(c Counters) {
	v.countersMu.Lock()
	defer v.countersMu.Unlock()
	v.counters.add(c)
}

// update durably sets the size and flags that edit leaves.
func (v *Volume) update(edit func(*catalog.Volume) error) error {
	return v.pool.change(func() error {
		s := *v.state
		if err := cmp.Or(s.Permit(false, 0), edit(&s), checkWholeSectors(&s)); err != nil {
			return err
		}
		return v.pool.meta.CommitLocked(&journal.Record{Kind: journal.Update, Volume: s.ID, Size: s.Size, Flags: uint16(s.Flags)})
	})
}

// amend durably commits a record about the volume, unless checkLocked objects.
func (v *Volume) amend(r journal.Record, checkLocked func() error) error {
	r.Volume = v.id
	return v.pool.change(func() error {
		if err := cmp.Or(v.state.Permit(false, 0), checkLocked()); err != nil {
			return err
		}
		return v.pool.meta.CommitLocked(&r)
	})
}

func always() error { return nil }

// SetLimits durably sets VolumeInfo.Limits.
func (v *Volume) SetLimits(l Limits) error {
	if l.IOPS < 0 || l.Bandwidth < 0 {
		return fmt.Errorf("%w limit: it cannot be negative", ErrInvalid)
	}
	return v.amend(journal.Record{Kind: journal.Limit, IOPS: l.IOPS, Bandwidth: l.Bandwidth}, always)
}

func (v *Volume) setFlag(flag catalog.Flags, on bool) error {
	return v.update(func(s *catalog.Volume) error {
		if s.Flags &^= flag; on {
			s.Flags |= flag
		}
		return nil
	})
}

// SetPrivate durably sets VolumeInfo.Private.
func (v *Volume) SetPrivate(on bool) error { return v.setFlag(catalog.Private, on) }

// SetWriteThrough durably sets VolumeInfo.WriteThrough, and flushes.
func (v *Volume) SetWriteThrough(on bool) error { return v.setFlag(catalog.WriteThrough, on) }

// Publish makes a staged volume visible and its content durable.
func (v *Volume) Publish() error { return v.setFlag(catalog.Staged, false) }

// Abandon removes a staged volume. It does nothing to a published one, so it
// can be deferred.
func (v *Volume) Abandon() error {
	v.pool.meta.Mu.Lock()
	staged := v.state.Flags&(catalog.Staged|catalog.Dying) == catalog.Staged
	v.pool.meta.Mu.Unlock()
	if !staged {
		return nil
	}
	return v.remove()
}

// Resize sets the volume's size in bytes. Shrinking discards what lies beyond
// the new end; what growing adds reads as zeros. If it fails, the size is as it
// was, unless the pool has turned read-only.
func (v *Volume) Resize(size int64) error {
	if err := catalog.CheckSize(size); err != nil {
		return err
	}
	v.resizeMu.Lock()
	defer v.resizeMu.Unlock()
	// Nothing is cleared while it is inside the volume, so a crash never harms
	// data. It can leave some beyond the end, which growing therefore clears first.
	old := v.Info()
	if size > old.Size {
		if err := v.clearFrom(old.Size); err != nil {
			return err
		}
	}
	err := v.update(func(s *catalog.Volume) error { s.Size = size; return s.Permit(true, 0) })
	if err != nil || size > old.Size {
		return err
	}
	if err := v.clearFrom(size); err != nil && !errors.Is(err, errClosed) {
		v.pool.log.Warn("the volume has shrunk, but not all that lay beyond is freed yet", zap.String("volume", old.Name), zap.Error(err))
	}
	return nil
}

// clearFrom zeroes everything from a byte offset on, to the end of the map.
func (v *Volume) clearFrom(off int64) error {
	err := v.unmapFrom(firstWhole(off), v.pool.newPacer(), func() error { return v.state.Permit(true, 0) })
	if rest := -off & (BlockSize - 1); err == nil && rest > 0 {
		err = v.do(Request{Op: OpWriteZeroes, Offset: off, Length: rest, pastEnd: true}, nil)
	}
	return err
}

// NextData returns the first run of bytes at or after off that is not a hole,
// or io.EOF. A long run may come in several parts. What a lazy volume has yet to
// fetch counts as data.
func (v *Volume) NextData(off int64) (start, end int64, err error) {
	p := v.pool
	if err := p.enter(); err != nil {
		return 0, 0, err
	}
	defer p.users.Done()
	off = max(off, 0)
	lazy := false
	err = p.meta.Do(func() error {
		s := v.state
		if lazy = s.Backing != 0; lazy {
			return nil
		}
		if err := s.Permit(false, 0); err != nil {
			return err
		}
		run, err := p.meta.Maps.NextRun(s.Root, core.Span{Lo: core.LBN(off / BlockSize), Hi: s.Blocks()})
		if err != nil {
			return err
		}
		if run.Empty() || off >= s.Size {
			return io.EOF
		}
		start, end = max(int64(run.Lo)*BlockSize, off), min(int64(run.Hi)*BlockSize, s.Size)
		return nil
	})
	if lazy {
		return v.nextLazyData(off)
	}
	return start, end, err
}

// nextData is NextData for the blocks in its own map. Without any, it returns the end of r.
func (v *Volume) nextData(r core.Span) (start core.LBN, err error) {
	m := v.pool.meta
	err = m.Do(func() error {
		step, err := m.Maps.NextPresent(v.state.Root, r)
		if start = step.Lo; step.Empty() {
			start = r.Hi
		}
		return cmp.Or(v.state.Permit(false, 0), err)
	})
	return start, err
}
