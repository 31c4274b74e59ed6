package superblock

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// Names are those of the two copies.
var Names = [2]string{"superblock.0", "superblock.1"}

// Pair is the two copies; one that is missing is nil. They are written one
// after the other, so one of them is whole at any moment. Since that one may then
// have a bad sector, each file repeats its content from the next page on.
type Pair struct {
	Files   [2]diskio.File
	newest  int
	stored  bool     // by this process
	repeats [2]int64 // where it has last written those, or zero if there was no room
}

// Load returns the newest whole copy and the faults of the others. It fails if
// a copy has an unknown format or none is whole.
func (f *Pair) Load() (newest *Superblock, faults []error, err error) {
	for i, file := range f.Files {
		if file == nil {
			faults = append(faults, fmt.Errorf("%s is missing", Names[i]))
			continue
		}
		file.Forget()
		s, err := Decode(file)
		if errors.Is(err, ErrUnknownFormat) {
			return nil, nil, err
		}
		if err != nil {
			s, _ = findRepeat(file, core.BlockSize)
		} else if f.repeats[i] != 0 {
			_, err = Decode(io.NewSectionReader(file, f.repeats[i], f.repeats[i]))
		}
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", Names[i], err))
		}
		switch {
		case s == nil:
		case newest != nil && !bytes.Equal(s.ID, newest.ID):
			return nil, nil, fmt.Errorf("%w: its two superblocks belong to different pools; remove the foreign one", core.ErrDamaged)
		case newest == nil || s.Generation > newest.Generation:
			newest, f.newest = s, i
		}
	}
	if newest == nil {
		return nil, faults, fmt.Errorf("%w: neither superblock can be read (%w; %w); restore the pool from a backup",
			core.ErrDamaged, faults[0], faults[1])
	}
	return newest, faults, nil
}

// findRepeat searches, since the header that tells the length may be what is damaged. It returns nil if there is none.
func findRepeat(file diskio.File, from int64) (_ *Superblock, at int64) {
	size, _ := file.Size()
	for at = from; 2*at <= min(size, 4*maxBody); at += core.BlockSize {
		if s, err := Decode(io.NewSectionReader(file, at, at)); err == nil {
			return s, at
		}
	}
	return nil, 0
}

// eraseRepeats takes those that larger superblocks have left, or findRepeat would take the pool back to one.
func eraseRepeats(file diskio.File, from int64) error {
	for s, at := findRepeat(file, from); s != nil; s, at = findRepeat(file, at+core.BlockSize) {
		if _, err := file.WriteAt(core.Zeros[:core.BlockSize], at); err != nil && !errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
			return err
		}
	}
	return nil
}

// Store makes both copies hold s durably. The newest whole copy is written
// last, since it may be the only one. After ErrNoSpace it may be called again.
func (f *Pair) Store(s *Superblock) error {
	b, err := s.Encode()
	if err != nil {
		return err
	}
	// What a killed process left in the kernel is about to be relied on.
	if !f.stored {
		if err := f.Files[f.newest].Sync(); err != nil {
			return err
		}
		f.stored = true
	}
	// For part of a page the kernel would read the rest, which a bad sector fails.
	b = append(b, core.Zeros[:-len(b)&(core.BlockSize-1)]...)
	size := int64(len(b))
	for _, i := range [...]int{1 - f.newest, f.newest} {
		file := f.Files[i]
		// Room to grow lets later checkpoints succeed on a full filesystem.
		_ = file.Allocate(0, core.CeilDiv(3*size, 256<<10)*(256<<10))
		if _, err := file.WriteAt(b, 0); err != nil {
			return core.AsNoSpace(err)
		}
		if f.repeats[i] != size {
			if err := eraseRepeats(file, 2*size); err != nil {
				return err
			}
		}
		f.repeats[i] = size
		if _, err := file.WriteAt(b, size); errors.Is(core.AsNoSpace(err), core.ErrNoSpace) {
			f.repeats[i] = 0
		} else if err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
		f.newest = i
	}
	return nil
}
