// Package disklayout reads what a disk says of its own size: its partition table,
// or the superblock of a filesystem that fills it.
package disklayout

import (
	"encoding/binary"
	"hash/crc32"
	"io"
	"slices"
)

// The sizes of sector that disks have.
const (
	smallSector = 512
	largeSector = 4096
)

// Limits on what a partition table can make us read.
const (
	maxLogicalPartitions = 256 // as in Linux; it also ends a chain that loops
	maxGPTBytes          = 1 << 20
)

// A Partition is one that may hold a filesystem. It is measured in sectors.
type Partition struct {
	Number       int // as Linux counts
	Start, Count uint64
}

// A Table is a disk's MBR or GPT.
type Table struct {
	Partitions  []Partition
	SectorSize  int64  // 0 unless the table shows it, as only a GPT does
	ExtendedEnd uint64 // the sector at which an MBR's extended partition ends, or 0
	// BackupHeader is the sector of a GPT's other header, which is the disk's last.
	BackupHeader uint64
}

// tableReader reads a partition table, which is a guest's data: nonsense in it
// is no error, and only a failure to read the disk is.
type tableReader struct {
	disk io.ReaderAt
	size int64
	err  error
}

// ReadTable returns the disk's table, which is empty if there is none.
// sectorSize is the one to try first, and to assume for an MBR.
func ReadTable(disk io.ReaderAt, size, sectorSize int64) (Table, error) {
	r := &tableReader{disk: disk, size: size}
	primaries := r.mbr(0, sectorSize)
	// A GPT beneath an ordinary MBR is left over from the disk's earlier life.
	if !slices.ContainsFunc(primaries, mbrEntry.used) || slices.ContainsFunc(primaries, mbrEntry.protective) {
		for _, sector := range []int64{sectorSize, smallSector + largeSector - sectorSize} {
			for _, place := range []int64{1, size/sector - 1} { // the header, and its backup
				if table, ok := r.gpt(uint64(place), sector); ok {
					return table, r.err
				}
			}
		}
		return Table{}, r.err
	}
	var table Table
	for i, entry := range primaries {
		if entry.used() && !entry.extended() {
			table.Partitions = append(table.Partitions, Partition{i + 1, uint64(entry.Start), uint64(entry.Count)})
		}
	}
	if i := slices.IndexFunc(primaries, mbrEntry.extended); i >= 0 {
		table.ExtendedEnd = uint64(primaries[i].Start) + uint64(primaries[i].Count)
		table.Partitions = append(table.Partitions, r.logical(uint64(primaries[i].Start), sectorSize)...)
	}
	return table, r.err
}

// read returns length bytes from a sector on, or nil if the disk lacks them.
func (r *tableReader) read(sector uint64, sectorSize, length int64) []byte {
	if r.err != nil || length == 0 || length > r.size || sector > uint64((r.size-length)/sectorSize) {
		return nil
	}
	data := make([]byte, length)
	if _, r.err = r.disk.ReadAt(data, int64(sector)*sectorSize); r.err != nil {
		return nil
	}
	return data
}

type mbrEntry struct {
	Status       uint8
	_            [3]byte
	Type         uint8
	_            [3]byte
	Start, Count uint32
}

func (e mbrEntry) used() bool       { return e.Type != 0 && e.Count != 0 }
func (e mbrEntry) protective() bool { return e.Type == 0xee }
func (e mbrEntry) extended() bool {
	return e.used() && (e.Type == 0x05 || e.Type == 0x0f || e.Type == 0x85)
}

// mbr returns the entries of a master or extended boot record, if it is one.
func (r *tableReader) mbr(sector uint64, sectorSize int64) []mbrEntry {
	return parseMBR(r.read(sector, sectorSize, smallSector))
}

// IsBootRecord reports whether the sector is a master or an extended boot record.
func IsBootRecord(sector []byte) bool { return parseMBR(sector) != nil }

func parseMBR(sector []byte) []mbrEntry {
	var record struct {
		_         [446]byte
		Entries   [4]mbrEntry
		Signature uint16
	}
	if _, err := binary.Decode(sector, binary.LittleEndian, &record); err != nil || record.Signature != 0xaa55 {
		return nil
	}
	// A filesystem's boot sector has the same signature, and code in the entries' place.
	if slices.ContainsFunc(record.Entries[:], func(e mbrEntry) bool { return e.Status&^0x80 != 0 }) {
		return nil
	}
	return record.Entries[:]
}

// logical follows the chain in the extended partition that begins at base. Each
// record places its partition from itself, and the next record from base.
func (r *tableReader) logical(base uint64, sectorSize int64) (partitions []Partition) {
	const firstNumber = 5
	var seen []uint64
	for record := base; len(seen) < maxLogicalPartitions && !slices.Contains(seen, record); {
		seen = append(seen, record)
		next := record
		for _, entry := range r.mbr(record, sectorSize) {
			if entry.extended() {
				next = base + uint64(entry.Start)
			} else if entry.used() {
				partitions = append(partitions, Partition{firstNumber + len(partitions), record + uint64(entry.Start), uint64(entry.Count)})
			}
		}
		record = next
	}
	return partitions
}

// The types of GPT entry that hold no filesystem, as they lie on disk. The last
// two commonly begin at sector 34, which does no harm.
var gptWithoutData = []string{
	string(make([]byte, 16)),
	"Hah!IdontNeedEFI", // BIOS boot
	"\x16\xe3\xc9\xe3\x5c\x0b\xb8\x4d\x81\x7d\xf9\x2d\xf0\x02\x15\xae", // Microsoft reserved
}

// gpt returns the GPT whose header is in the given sector.
func (r *tableReader) gpt(sector uint64, sectorSize int64) (table Table, ok bool) {
	var header struct {
		Signature                       [8]byte
		Revision, Size, CRC, _          uint32
		Sector, OtherSector             uint64
		_                               [32]byte
		EntriesStart                    uint64
		Entries, EntryBytes, EntriesCRC uint32
	}
	var entry struct {
		Type, _     [16]byte
		First, Last uint64
	}
	data := r.read(sector, sectorSize, sectorSize)
	n, err := binary.Decode(data, binary.LittleEndian, &header)
	if err != nil || string(header.Signature[:]) != "EFI PART" || header.Sector != sector || int(header.Size) < n || int(header.Size) > len(data) {
		return table, false
	}
	clear(data[16:20]) // the CRC does not cover itself
	length := uint64(header.Entries) * uint64(header.EntryBytes)
	if crc32.ChecksumIEEE(data[:header.Size]) != header.CRC || length > maxGPTBytes || int(header.EntryBytes) < binary.Size(entry) {
		return table, false
	}
	entries := r.read(header.EntriesStart, sectorSize, int64(length))
	if crc32.ChecksumIEEE(entries) != header.EntriesCRC {
		return table, false
	}
	for i := range len(entries) / int(header.EntryBytes) {
		_, _ = binary.Decode(entries[i*int(header.EntryBytes):], binary.LittleEndian, &entry) // it is long enough
		if !slices.Contains(gptWithoutData, string(entry.Type[:])) && entry.Last >= entry.First {
			table.Partitions = append(table.Partitions, Partition{i + 1, entry.First, entry.Last - entry.First + 1})
		}
	}
	table.SectorSize, table.BackupHeader = sectorSize, header.OtherSector
	return table, true
}
