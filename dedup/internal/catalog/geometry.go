package catalog

import (
	"fmt"
	"math/bits"
	"strconv"
	"strings"

	"vhost-dedup/dedup/internal/core"
)

// A volume's flags also remember how its device looks to a guest. The pool
// itself takes requests of any size and alignment.

// SectorSize is in bytes.
func (v *Volume) SectorSize() int64 {
	if v.Flags&LargeSectors != 0 {
		return core.BlockSize
	}
	return SectorSize
}

// SetSectorSize takes 512 or 4096.
func (v *Volume) SetSectorSize(bytes int64) error {
	switch v.Flags &^= LargeSectors; bytes {
	case SectorSize:
	case core.BlockSize:
		v.Flags |= LargeSectors
	default:
		return fmt.Errorf("%w sector size of %d bytes: give 512 or 4096", core.ErrInvalid, bytes)
	}
	return nil
}

// CheckWholeSectors reports why the volume's size does not suit its sectors.
func (v *Volume) CheckWholeSectors() error {
	if sector := v.SectorSize(); v.Size%sector != 0 {
		return fmt.Errorf("%w volume size of %d bytes: give a multiple of its sector size, %d", core.ErrInvalid, v.Size, sector)
	}
	return nil
}

// DiscardGranularity is in bytes.
func (v *Volume) DiscardGranularity() int64 {
	return core.BlockSize << (v.Flags & Granularity >> GranularityShift)
}

// SetDiscardGranularity takes a power of two from 4 KiB to 1 MiB.
func (v *Volume) SetDiscardGranularity(bytes int64) error {
	if bytes < core.BlockSize || bytes > 1<<20 || bytes&(bytes-1) != 0 {
		return fmt.Errorf("%w discard granularity of %d bytes: give a power of two from 4K to 1M", core.ErrInvalid, bytes)
	}
	v.Flags = v.Flags&^Granularity | Flags(bits.TrailingZeros64(uint64(bytes/core.BlockSize)))<<GranularityShift
	return nil
}

// FormatSerial gives a serial the form that guests see.
func FormatSerial(serial uint64) string { return fmt.Sprintf("vd-%016x", serial) }

// ParseSerial undoes FormatSerial.
func ParseSerial(text string) (uint64, error) {
	// Text that does not parse does not come back as it was.
	serial, _ := strconv.ParseUint(strings.TrimPrefix(text, "vd-"), 16, 64)
	if serial == 0 || FormatSerial(serial) != text {
		return 0, fmt.Errorf("%w serial %.40q: give one that a volume has had", core.ErrInvalid, text)
	}
	return serial, nil
}
