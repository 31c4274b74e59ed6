package diskimage

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"

	"vhost-dedup/internal/extent"
)

// survey looks into the disk for its sector size, unless the user has chosen
// one, and for what would disappoint someone who imports it. It ends the disk on
// a whole sector.
func (i *Image) survey(disk io.ReaderAt, chosenSector int64) error {
	table, err := readPartitions(disk, i.Size, cmp.Or(chosenSector, smallSector))
	if err != nil {
		return err
	}
	i.SectorSize = cmp.Or(chosenSector, table.sectorSize, smallSector)
	sector := cmp.Or(table.sectorSize, i.SectorSize)
	if sector != i.SectorSize {
		i.warnf("its GPT is for %d-byte sectors, so with --sector-size %d a guest will find no partitions", sector, i.SectorSize)
	}
	i.warnOfMisalignment(table.partitions, uint64(sector))
	sectors := uint64(i.Size / sector)
	if at := slices.IndexFunc(table.partitions, func(p partition) bool { return p.start > sectors || p.count > sectors-p.start }); at >= 0 {
		i.warnOfCut(fmt.Sprintf("partition %d reaches past the end of the disk", table.partitions[at].number))
	}
	err = i.warnOfContent(disk, len(table.partitions) > 0)
	i.Padding = -i.Size & (i.SectorSize - 1)
	i.Size += i.Padding
	return err
}

func (i *Image) warnOfCut(sign string) {
	i.signOfCut = sign
	i.warnf("%s, so the image may be truncated", sign)
}

func (i *Image) warnf(format string, args ...any) {
	i.Warnings = append(i.Warnings, fmt.Sprintf(format, args...))
}

// warnOfMisalignment names the partitions whose filesystem blocks straddle the
// pool's, so that a file in them equals no block of the same file elsewhere.
func (i *Image) warnOfMisalignment(partitions []partition, sectorSize uint64) {
	const maxNamed = 4
	var misaligned []string
	for _, p := range partitions {
		if p.start%(extent.BlockSize/sectorSize) != 0 {
			misaligned = append(misaligned, fmt.Sprintf("partition %d starts at sector %d", p.number, p.start))
		}
	}
	if len(misaligned) > maxNamed {
		misaligned = append(misaligned[:maxNamed], fmt.Sprintf("and %d more", len(misaligned)-maxNamed))
	}
	if len(misaligned) > 0 {
		i.warnf("it is not aligned to 4 KiB (%s), so it will share almost nothing with aligned disks; realign it, as \"virt-resize\" does", strings.Join(misaligned, ", "))
	}
}

// warnOfContent recognises two things that import exactly, and are seldom what
// the user was after.
func (i *Image) warnOfContent(disk io.ReaderAt, partitioned bool) error {
	const isoDescriptor, isoSector = 32 << 10, 2048
	head, err := readUpTo(disk, 0, int(min(i.Size, isoDescriptor+isoSector)))
	if err != nil {
		return err
	}
	switch start := (sample{head: head}); {
	case start.has(signature{0, "LUKS\xba\xbe"}):
		i.warnf("the disk is encrypted with LUKS, so only its clones will share its blocks")
	case len(head) < isoDescriptor+isoSector || !start.has(signature{isoDescriptor, "\x01CD001"}):
	case int64(binary.LittleEndian.Uint32(head[isoDescriptor+80:]))*isoSector > i.Size:
		i.warnOfCut("its ISO 9660 filesystem reaches past the end of the disk")
	case !partitioned && !start.has(signature{smallSector - 2, bootSignature}):
		i.warnf("it is an ISO 9660 image with no boot sector; a guest can mount it, but not boot from it")
	}
	return nil
}
