package dedup

import (
	"fmt"
	"math/bits"

	"vhost-dedup/dedup/internal/catalog"
)

// A volume's flags also remember how its device looks to a guest. The pool
// itself takes requests of any size and alignment.

const maxDiscardGranularity = 1 << 20

func sectorSize(v *catalog.Volume) int64 {
	if v.Flags&catalog.LargeSectors != 0 {
		return BlockSize
	}
	return catalog.SectorSize
}

func discardGranularity(v *catalog.Volume) int64 {
	return BlockSize << (v.Flags & catalog.Granularity >> catalog.GranularityShift)
}

// checkWholeSectors reports why the volume's size does not suit its sectors.
func checkWholeSectors(v *catalog.Volume) error {
	if sector := sectorSize(v); v.Size%sector != 0 {
		return fmt.Errorf("%w volume size of %d bytes: give a multiple of its sector size, %d", ErrInvalid, v.Size, sector)
	}
	return nil
}

func checkSectorSize(bytes int64) error {
	if bytes != catalog.SectorSize && bytes != BlockSize {
		return fmt.Errorf("%w sector size of %d bytes: give 512 or 4096", ErrInvalid, bytes)
	}
	return nil
}

// SetSectorSize durably sets VolumeInfo.SectorSize to 512 or 4096.
func (v *Volume) SetSectorSize(bytes int64) error {
	if err := checkSectorSize(bytes); err != nil {
		return err
	}
	return v.setFlag(catalog.LargeSectors, bytes == BlockSize)
}

// SetDiscardGranularity durably sets VolumeInfo.DiscardGranularity to a power
// of two from 4 KiB to 1 MiB.
func (v *Volume) SetDiscardGranularity(bytes int64) error {
	if bytes < BlockSize || bytes > maxDiscardGranularity || bytes&(bytes-1) != 0 {
		return fmt.Errorf("%w discard granularity of %d bytes: give a power of two from 4K to 1M", ErrInvalid, bytes)
	}
	shift := catalog.Flags(bits.TrailingZeros64(uint64(bytes / BlockSize)))
	return v.update(func(s *catalog.Volume) error {
		s.Flags = s.Flags&^catalog.Granularity | shift<<catalog.GranularityShift
		return nil
	})
}
