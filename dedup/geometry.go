package dedup

import (
	"fmt"
	"math/bits"
)

// A volume's flags also remember how its device looks to a guest. The pool
// itself takes requests of any size and alignment.
const (
	volumeLargeSectors volumeFlags = 1 << 5

	// Four bits hold the discard granularity: BlockSize shifted left by them.
	granularityShift              = 8
	volumeGranularity volumeFlags = 0xf << granularityShift

	// volumeGeometry is what a copy must keep for its content to make sense.
	volumeGeometry = volumeLargeSectors | volumeGranularity

	maxDiscardGranularity = 1 << 20
)

func (f volumeFlags) sectorSize() int64 {
	if f&volumeLargeSectors != 0 {
		return BlockSize
	}
	return sectorSize
}

func (f volumeFlags) discardGranularity() int64 {
	return BlockSize << (f & volumeGranularity >> granularityShift)
}

// checkWholeSectors reports why the volume's size does not suit its sectors.
func (s *volumeState) checkWholeSectors() error {
	if sector := s.Flags.sectorSize(); s.Size%sector != 0 {
		return fmt.Errorf("%w volume size of %d bytes: give a multiple of its sector size, %d", ErrInvalid, s.Size, sector)
	}
	return nil
}

// SetSectorSize durably sets VolumeInfo.SectorSize to 512 or 4096.
func (v *Volume) SetSectorSize(bytes int64) error {
	if bytes != sectorSize && bytes != BlockSize {
		return fmt.Errorf("%w sector size of %d bytes: give 512 or 4096", ErrInvalid, bytes)
	}
	return v.setFlag(volumeLargeSectors, bytes == BlockSize)
}

// SetDiscardGranularity durably sets VolumeInfo.DiscardGranularity to a power
// of two from 4 KiB to 1 MiB.
func (v *Volume) SetDiscardGranularity(bytes int64) error {
	if bytes < BlockSize || bytes > maxDiscardGranularity || bytes&(bytes-1) != 0 {
		return fmt.Errorf("%w discard granularity of %d bytes: give a power of two from 4K to 1M", ErrInvalid, bytes)
	}
	shift := volumeFlags(bits.TrailingZeros64(uint64(bytes / BlockSize)))
	return v.update(func(s *volumeState) error {
		s.Flags = s.Flags&^volumeGranularity | shift<<granularityShift
		return nil
	})
}
