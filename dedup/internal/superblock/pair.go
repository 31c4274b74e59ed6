package superblock

import (
	"bytes"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// Names are those of the two copies.
var Names = [2]string{"superblock.0", "superblock.1"}

// Pair is the two copies; one that is missing is nil. They are written one
// after the other, so one of them is whole at any moment.
type Pair struct {
	Files  [2]diskio.File
	newest int
	stored bool // by this process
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
		switch {
		case errors.Is(err, ErrUnknownFormat):
			return nil, nil, err
		case err != nil:
			faults = append(faults, fmt.Errorf("%s: %w", Names[i], err))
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
	for _, file := range []diskio.File{f.Files[1-f.newest], f.Files[f.newest]} {
		// Room to grow lets later checkpoints succeed on a full filesystem.
		_ = file.Allocate(0, core.CeilDiv(2*int64(len(b)), 256<<10)*(256<<10))
		if _, err := file.WriteAt(b, 0); err != nil {
			return core.AsNoSpace(err)
		}
		if err := file.Sync(); err != nil {
			return err
		}
		f.newest = 1 - f.newest // the one just written
	}
	return nil
}
