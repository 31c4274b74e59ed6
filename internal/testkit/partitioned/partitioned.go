// Package partitioned writes partition tables onto disks in memory.
package partitioned

import (
	"encoding/binary"
	"hash/crc32"
)

// Types of MBR entry.
const (
	Linux      = 0x83
	Extended   = 0x05
	Protective = 0xee
)

// Entry is a partition, in sectors.
type Entry struct {
	Type         byte   // in an MBR
	GUID         string // its type in a GPT, as on disk; if empty, an arbitrary one
	Start, Count uint32
}

// MBR writes a master or extended boot record at the start of disk.
func MBR(disk []byte, entries ...Entry) {
	clear(disk[446:510])
	for i, entry := range entries {
		slot := disk[446+16*i:]
		slot[4] = entry.Type
		binary.LittleEndian.PutUint32(slot[8:], entry.Start)
		binary.LittleEndian.PutUint32(slot[12:], entry.Count)
	}
	copy(disk[510:], "\x55\xaa")
}

// GPT writes a protective MBR and both copies of a GPT.
func GPT(disk []byte, sectorSize int, entries ...Entry) {
	const slots, slotBytes, headerBytes = 128, 128, 92
	le := binary.LittleEndian
	last, tableSectors := len(disk)/sectorSize-1, slots*slotBytes/sectorSize
	MBR(disk, Entry{Type: Protective, Start: 1, Count: uint32(last)})
	table := make([]byte, slots*slotBytes)
	for i, entry := range entries {
		slot := table[i*slotBytes:]
		slot[0], slot[16] = 1, byte(i+1)
		copy(slot, entry.GUID)
		le.PutUint64(slot[32:], uint64(entry.Start))
		le.PutUint64(slot[40:], uint64(entry.Start+entry.Count-1))
	}
	for _, at := range []struct{ header, other, table int }{{1, last, 2}, {last, 1, last - tableSectors}} {
		header := disk[at.header*sectorSize:][:headerBytes]
		clear(header)
		copy(header, "EFI PART\x00\x00\x01\x00")
		le.PutUint32(header[12:], headerBytes)
		for offset, sector := range map[int]int{24: at.header, 32: at.other, 40: 2 + tableSectors, 48: last - tableSectors - 1, 72: at.table} {
			le.PutUint64(header[offset:], uint64(sector))
		}
		le.PutUint32(header[80:], slots)
		le.PutUint32(header[84:], slotBytes)
		le.PutUint32(header[88:], crc32.ChecksumIEEE(table))
		le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
		copy(disk[at.table*sectorSize:], table)
	}
}
