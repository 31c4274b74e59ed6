package dedup

import (
	"fmt"
	"io"
	"sync"
)

type volumeFlags uint16

// The numbers are part of the format.
const (
	volumeReadOnly volumeFlags = 1 << iota
	volumePrivate
	volumeWriteThrough
	volumeStaged // not published yet
	volumeDying  // deleted; its map is being emptied
)

// volumeState is what the superblock keeps of a volume.
type volumeState struct {
	ID     volumeID    `json:"id"`
	Name   string      `json:"name"`
	Serial uint64      `json:"serial"`
	Size   int64       `json:"size"`
	Flags  volumeFlags `json:"flags"`
	Root   subtree     `json:"root"`
}

func (s *volumeState) valid() bool {
	return s.ID != 0 && CheckName(s.Name) == nil && checkSize(s.Size) == nil
}

func (s *volumeState) hidden() bool { return s.Flags&(volumeStaged|volumeDying) != 0 }

func (s *volumeState) blocks() lbn { return lbn(ceilDiv(s.Size, BlockSize)) }

// permit reports why the volume cannot be read, or written, up to byte end.
func (s *volumeState) permit(write bool, end int64) error {
	switch {
	case s.Flags&volumeDying != 0:
		return fmt.Errorf("%w %q: it was deleted", ErrNotFound, s.Name)
	case write && s.Flags&volumeReadOnly != 0:
		return fmt.Errorf("volume %q is a %w snapshot; clone it to get a writable copy", s.Name, ErrReadOnly)
	case end > s.Size:
		return fmt.Errorf("%w request: it ends at byte %d, and volume %q has %d", ErrInvalid, end, s.Name, s.Size)
	}
	return nil
}

func (s *volumeState) info() VolumeInfo {
	return VolumeInfo{
		Name: s.Name, Serial: fmt.Sprintf("vd-%016x", s.Serial), Size: s.Size, MappedBlocks: s.Root.Mapped,
		ReadOnly: s.Flags&volumeReadOnly != 0, Private: s.Flags&volumePrivate != 0, WriteThrough: s.Flags&volumeWriteThrough != 0,
		SectorSize: s.Flags.sectorSize(), DiscardGranularity: s.Flags.discardGranularity(),
	}
}

// VolumeInfo describes a volume at one moment.
type VolumeInfo struct {
	Name         string
	Serial       string // unique, and at most 20 bytes
	Size         int64  // bytes, a multiple of 512
	MappedBlocks int64  // blocks that are not holes
	ReadOnly     bool
	Private      bool // shares no reads with other volumes
	WriteThrough bool // remembered for the device that serves the volume

	// These are remembered for the device too, and copies inherit them.
	SectorSize         int64 // 512 or 4096; Size is a multiple of it
	DiscardGranularity int64 // bytes
}

// Volume is a thin disk in a pool. Its methods are safe for concurrent use.
type Volume struct {
	pool  *Pool
	state volumeState // guarded by pool.mu

	resizeMu sync.Mutex

	countersMu sync.Mutex
	counters   Counters
}

// Info describes the volume.
func (v *Volume) Info() VolumeInfo {
	v.pool.mu.Lock()
	defer v.pool.mu.Unlock()
	return v.state.info()
}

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
func (v *Volume) update(edit func(*volumeState) error) error {
	return v.pool.change(func() (record, error) {
		s := v.state
		err := s.permit(false, 0)
		if err == nil {
			err = edit(&s)
		}
		if err == nil {
			err = s.checkWholeSectors()
		}
		return record{kind: recordUpdate, volume: s.ID, size: s.Size, volumeFlags: s.Flags}, err
	})
}

func (v *Volume) setFlag(flag volumeFlags, on bool) error {
	return v.update(func(s *volumeState) error {
		if s.Flags &^= flag; on {
			s.Flags |= flag
		}
		return nil
	})
}

// SetPrivate durably sets VolumeInfo.Private.
func (v *Volume) SetPrivate(on bool) error { return v.setFlag(volumePrivate, on) }

// SetWriteThrough durably sets VolumeInfo.WriteThrough, and flushes.
func (v *Volume) SetWriteThrough(on bool) error { return v.setFlag(volumeWriteThrough, on) }

// Publish makes a staged volume visible and its content durable.
func (v *Volume) Publish() error { return v.setFlag(volumeStaged, false) }

// Abandon removes a staged volume. It does nothing to a published one, so it
// can be deferred.
func (v *Volume) Abandon() error {
	v.pool.mu.Lock()
	staged := v.state.Flags&(volumeStaged|volumeDying) == volumeStaged
	v.pool.mu.Unlock()
	if !staged {
		return nil
	}
	return v.remove()
}

// Resize sets the volume's size in bytes. Shrinking discards what lies beyond
// the new end; what growing adds reads as zeros.
func (v *Volume) Resize(size int64) error {
	if err := checkSize(size); err != nil {
		return err
	}
	v.resizeMu.Lock()
	defer v.resizeMu.Unlock()
	setSize := func() error {
		return v.update(func(s *volumeState) error { s.Size = size; return s.permit(true, 0) })
	}
	// Nothing is cleared while it is inside the volume, so a crash never harms
	// data. It can leave some beyond the end, which growing therefore clears too.
	old := v.Info().Size
	if size > old {
		if err := v.clearFrom(old); err != nil {
			return err
		}
		return setSize()
	}
	if err := setSize(); err != nil {
		return err
	}
	return v.clearFrom(size)
}

// clearFrom zeroes everything from a byte offset on, to the end of the map.
func (v *Volume) clearFrom(off int64) error {
	if rest := -off & (BlockSize - 1); rest > 0 {
		if err := v.do(Request{Op: OpWriteZeroes, Offset: off, Length: rest, pastEnd: true}, nil); err != nil {
			return err
		}
	}
	return v.unmapFrom(lbn(ceilDiv(off, BlockSize)), func() error { return v.state.permit(true, 0) })
}

// NextData returns the first run of bytes at or after off that is not a hole,
// or io.EOF. A long run may come in several parts.
func (v *Volume) NextData(off int64) (start, end int64, err error) {
	p := v.pool
	if err := p.enter(); err != nil {
		return 0, 0, err
	}
	defer p.users.Done()
	p.mu.Lock()
	defer p.mu.Unlock()
	s := &v.state
	if err := s.permit(false, 0); err != nil {
		return 0, 0, err
	}
	if off = max(off, 0); off >= s.Size {
		return 0, 0, io.EOF
	}
	run, err := p.maps.nextRun(s.Root, span{lbn(off / BlockSize), s.blocks()})
	if err != nil {
		return 0, 0, err
	}
	if run.empty() {
		return 0, 0, io.EOF
	}
	return max(int64(run.lo)*BlockSize, off), min(int64(run.hi)*BlockSize, s.Size), nil
}
