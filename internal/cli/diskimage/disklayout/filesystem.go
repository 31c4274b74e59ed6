package disklayout

import "encoding/binary"

// HeadBytes is how much of a disk's beginning ReadFilesystem needs.
const HeadBytes = 68 << 10

// ISO9660 is the Name of the filesystem on a CD.
const ISO9660 = "ISO 9660"

// A Filesystem is one that begins where the disk does, with no partition around it.
type Filesystem struct {
	Name  string
	Bytes uint64 // the size that it records
}

// ReadFilesystem knows the common filesystems that record their size. It returns
// the zero value for anything else.
func ReadFilesystem(head []byte) Filesystem {
	d := make([]byte, HeadBytes)
	copy(d, head)
	has := func(offset int, magic string) bool { return string(d[offset:][:len(magic)]) == magic }
	le16 := func(offset int) uint64 { return uint64(binary.LittleEndian.Uint16(d[offset:])) }
	le32 := func(offset int) uint64 { return uint64(binary.LittleEndian.Uint32(d[offset:])) }
	le64 := func(offset int) uint64 { return binary.LittleEndian.Uint64(d[offset:]) }
	const iso, ext, btrfs = 32 << 10, 1 << 10, 64 << 10 // where the superblocks are
	switch {
	case has(iso, "\x01CD001"):
		return Filesystem{ISO9660, le32(iso+80) * 2048}
	case has(0, "XFSB"):
		return Filesystem{"XFS", binary.BigEndian.Uint64(d[8:]) * uint64(binary.BigEndian.Uint32(d[4:]))}
	case has(btrfs+64, "_BHRfS_M"):
		return Filesystem{"btrfs", le64(btrfs + 209)} // this device's share
	case has(ext+56, "\x53\xef") && le32(ext+24) <= 6: // so short a magic needs a plausible block size too
		return Filesystem{"ext", (le32(ext+336)<<32 | le32(ext+4)) << (10 + le32(ext+24))}
	case has(3, "NTFS    "):
		return Filesystem{"NTFS", le64(40) * le16(11)}
	case has(54, "FAT1"), has(82, "FAT32"):
		return Filesystem{"FAT", max(le16(19), le32(32)) * le16(11)}
	}
	return Filesystem{}
}
