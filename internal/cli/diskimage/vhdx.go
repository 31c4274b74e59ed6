package diskimage

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"

	"vhost-dedup/internal/base/fault"
)

// The GUIDs of a VHDX file's parts, as they lie on disk.
const (
	vhdxMetadataRegion = "\x06\xa2\x7c\x8b\x90\x47\x9a\x4b\xb8\xfe\x57\x5f\x05\x0f\x88\x6e"
	vhdxFileParameters = "\x37\x67\xa1\xca\x36\xfa\x43\x4d\xb3\xb6\x33\xf0\xaa\x44\xe7\x6b"
	vhdxLogicalSector  = "\x1d\xbf\x41\x81\x6f\xa9\x09\x47\xba\x47\xf2\x33\xa8\xfa\xab\x5f"
)

// checkVHDX names the two kinds of sound VHDX for which QEMU says only "not
// supported". Damage is left for QEMU to report.
func (f *imageFile) checkVHDX() error {
	const (
		regionTable  = 192 << 10
		regionHeader = 16
		itemHeader   = 32
		hasParent    = 1 << 33 // after the 32 bits of the block size
	)
	region, ok := vhdxLookUp(f, regionTable+regionHeader, vhdxMetadataRegion)
	if !ok {
		return nil
	}
	item := func(guid string) (value uint64) {
		if place, ok := vhdxLookUp(f, int64(region)+itemHeader, guid); ok {
			_ = binary.Read(io.NewSectionReader(f, int64(region)+int64(uint32(place)), 8), binary.LittleEndian, &value)
		}
		return value
	}
	if item(vhdxFileParameters)&hasParent != 0 {
		return needsParent(VHDX, "Hyper-V's Convert-VHD")
	}
	if uint32(item(vhdxLogicalSector)) == largeSector {
		return fault.Invalid.Errorf("it is a vhdx with 4096-byte sectors, which QEMU cannot read; attach it in Windows, copy the disk to a raw image, and import that")
	}
	return nil
}

// vhdxLookUp returns the eight bytes that follow guid in a table of regions or items.
func vhdxLookUp(r io.ReaderAt, start int64, guid string) (uint64, bool) {
	const entryBytes, maxEntries = 32, 2047
	table, _ := readUpTo(r, start, maxEntries*entryBytes)
	for ; len(table) >= entryBytes; table = table[entryBytes:] {
		if string(table[:len(guid)]) == guid {
			return binary.LittleEndian.Uint64(table[len(guid):]), true
		}
	}
	return 0, false
}

// replayLog finishes the writes that a VHDX's host had logged when it stopped, as
// that host would on opening it. It does so in a copy, which it returns.
func (i *Image) replayLog(ctx context.Context, file *imageFile) (_ *imageFile, err error) {
	if !file.temporary {
		if file, err = i.copyOf(i.inputOf(ctx, file)); err != nil {
			return nil, fault.KindOf(err).Wrap(fmt.Errorf("%w; making one here failed: %w", errUnreplayedLog, err))
		}
	}
	replay := (&layer{Filename: file.path, Format: VHDX}).tool(ctx, "qemu-img", "check", "-r", "all")
	if err := replay.Run(); err != nil {
		return nil, cannotOpen(VHDX, replay.explain(err))
	}
	i.warnf("it was not closed properly, so its log was replayed in a temporary copy; the disk is as after a power cut")
	return file, nil
}
