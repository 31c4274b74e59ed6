package diskimage

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"vhost-dedup/internal/cli/diskimage/disklayout"
	"vhost-dedup/internal/extent"
)

// checkLayout looks into the disk for its sector size, unless the user has chosen
// one, and for what would disappoint someone who imports it. It ends the disk on
// a whole sector.
func (i *Image) checkLayout(disk io.ReaderAt, chosenSector int64) error {
	table, err := disklayout.ReadTable(disk, i.Size, cmp.Or(chosenSector, smallSector))
	if err != nil {
		return err
	}
	i.SectorSize = cmp.Or(chosenSector, table.SectorSize, smallSector)
	sector := cmp.Or(table.SectorSize, i.SectorSize)
	if sector != i.SectorSize {
		i.warnf("its GPT is for %d-byte sectors, so with --sector-size %d a guest will find no partitions", sector, i.SectorSize)
	}
	i.warnOfMisalignment(table.Partitions, uint64(sector))
	sectors := uint64(i.Size / sector)
	if at := slices.IndexFunc(table.Partitions, func(p disklayout.Partition) bool { return p.Start > sectors || p.Count > sectors-p.Start }); at >= 0 {
		i.warnOfTruncation(fmt.Sprintf("partition %d reaches past the end of the disk", table.Partitions[at].Number))
	} else if table.ExtendedEnd > sectors {
		i.warnf("its extended partition reaches past the end of the disk, %s", mayBeTruncated)
	} else if table.BackupHeader >= sectors && table.SectorSize != 0 {
		i.warnf("its GPT is for a larger disk, %s", mayBeTruncated)
	}
	err = i.warnOfContent(disk, len(table.Partitions) > 0 || table.SectorSize != 0)
	i.Padding = -i.Size & (i.SectorSize - 1)
	i.Size += i.Padding
	return err
}

const mayBeTruncated = "so the image may be truncated, or the first part of a split one"

func (i *Image) warnOfTruncation(sign string) {
	i.truncation = sign
	i.warnf("%s, %s", sign, mayBeTruncated)
}

func (i *Image) warnf(format string, args ...any) {
	i.Warnings = append(i.Warnings, fmt.Sprintf(format, args...))
}

// warnOfMisalignment names the partitions whose filesystem blocks straddle the
// pool's, so that a file in them equals no block of the same file elsewhere.
func (i *Image) warnOfMisalignment(partitions []disklayout.Partition, sectorSize uint64) {
	const maxNamed = 4
	var misaligned []string
	for _, p := range partitions {
		if p.Start%(extent.BlockSize/sectorSize) != 0 {
			misaligned = append(misaligned, fmt.Sprintf("partition %d starts at sector %d", p.Number, p.Start))
		}
	}
	if len(misaligned) > maxNamed {
		misaligned = append(misaligned[:maxNamed], fmt.Sprintf("and %d more", len(misaligned)-maxNamed))
	}
	if len(misaligned) > 0 {
		i.warnf("it is not aligned to 4 KiB (%s), so it will share almost nothing with aligned disks; realign it, as \"virt-resize\" does", strings.Join(misaligned, ", "))
	}
}

// warnOfContent tells of what imports exactly, and is seldom what the user was
// after. Any bytes make a raw disk, so one that was only assumed to be raw must
// show that it is whole: by a partition table or a filesystem that fits in it.
func (i *Image) warnOfContent(disk io.ReaderAt, partitioned bool) error {
	head, err := readUpTo(disk, 0, int(min(i.Size, disklayout.HeadBytes)))
	if err != nil {
		return err
	}
	start, filesystem := sample{head: head}, disklayout.ReadFilesystem(head)
	isISO, cut := filesystem.Name == disklayout.ISO9660, filesystem.Bytes > uint64(i.Size)
	switch {
	case start.has(signature{0, "LUKS\xba\xbe"}):
		i.warnf("the disk is encrypted with LUKS, so only its clones will share its blocks, and nothing shows whether it is whole")
	case isISO && cut:
		i.warnOfTruncation("its ISO 9660 filesystem reaches past the end of the disk")
	case partitioned:
	case cut:
		i.warnf("its %s filesystem reaches past the end of the disk, %s", filesystem.Name, mayBeTruncated)
	case isISO && !start.has(signature{smallSector - 2, bootSignature}):
		i.warnf("it is an ISO 9660 image with no boot sector; a guest can mount it, but not boot from it")
	case filesystem.Bytes == 0 && i.Format == Raw && i.options.Format != Raw:
		i.warnf("nothing shows it to be a whole disk: it has no partition table and no known filesystem, so it may be in an unknown format, or one part of a split image; if it is a raw disk, --format raw says so")
	}
	return nil
}
