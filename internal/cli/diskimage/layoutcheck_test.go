package diskimage

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/cli/diskimage/disklayout"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/partitioned"
)

const (
	layoutBytes = 2 << 20
	unproven    = "nothing shows it to be a whole disk"
)

func linux(start, count uint32) partitioned.Entry {
	return partitioned.Entry{Type: partitioned.Linux, Start: start, Count: count}
}

func extended(start, count uint32) partitioned.Entry {
	return partitioned.Entry{Type: partitioned.Extended, Start: start, Count: count}
}

// withLogicals puts partitions 5 to 7 at sectors 1024, 2063 and 3008, in an
// extended partition whose own start is misaligned, as Debian's installer leaves it.
func withLogicals(disk []byte) {
	partitioned.MBR(disk, linux(8, 1000), extended(1022, 3000))
	partitioned.MBR(disk[1022*512:], linux(2, 100), extended(978, 500))
	partitioned.MBR(disk[2000*512:], linux(63, 100), extended(1978, 500))
	partitioned.MBR(disk[3000*512:], linux(8, 100))
}

func iso(disk []byte, sectors uint32) {
	copy(disk[32<<10:], "\x01CD001")
	binary.LittleEndian.PutUint32(disk[32<<10+80:], sectors)
}

func TestLayoutWarnings(t *testing.T) {
	gpt := func(sectorSize int, entries ...partitioned.Entry) func([]byte) {
		return func(disk []byte) { partitioned.GPT(disk, sectorSize, entries...) }
	}
	mbr := func(entries ...partitioned.Entry) func([]byte) {
		return func(disk []byte) { partitioned.MBR(disk, entries...) }
	}
	biosBoot := partitioned.Entry{GUID: "Hah!IdontNeedEFI", Start: 34, Count: 6}
	for name, c := range map[string]struct {
		write          func(disk []byte)
		chosen, sector int64
		warning        string
	}{
		"cut before a logical":          {mbr(linux(8, 8), extended(5000, 100)), 0, 512, "extended partition reaches past the end"},
		"aligned MBR":                   {mbr(linux(2048, 2048)), 0, 512, ""},
		"sector 63":                     {mbr(linux(63, 1000), linux(2048, 8)), 0, 512, "(partition 1 starts at sector 63)"},
		"MBR of large sectors":          {mbr(linux(63, 100)), 4096, 4096, ""},
		"logical":                       {withLogicals, 0, 512, "(partition 6 starts at sector 2063)"},
		"logical in a loop":             {func(d []byte) { withLogicals(d); mbr(linux(8, 1), extended(978, 1))(d[3000*512:]) }, 0, 512, "(partition 6 starts at sector 2063)"},
		"boot code":                     {func(d []byte) { mbr(linux(63, 8))(d); d[462] = 'x' }, 0, 512, unproven},
		"no table":                      {func([]byte) {}, 0, 512, unproven},
		"cut short":                     {mbr(linux(2048, 2049)), 0, 512, "partition 1 reaches past the end"},
		"aligned GPT":                   {gpt(512, biosBoot, linux(40, 100)), 0, 512, ""},
		"GPT cut behind its partitions": {func(d []byte) { whole := make([]byte, 2*len(d)); gpt(512, linux(40, 100))(whole); copy(d, whole) }, 0, 512, "GPT is for a larger disk"},
		"misaligned GPT":                {gpt(512, biosBoot, linux(41, 100)), 0, 512, "(partition 2 starts at sector 41)"},
		"many misaligned":               {gpt(512, linux(41, 1), linux(42, 1), linux(43, 1), linux(44, 1), linux(45, 1)), 0, 512, "sector 44, and 1 more)"},
		"GPT of large sectors":          {gpt(4096, linux(7, 100)), 0, 4096, ""},
		"only the backup GPT":           {func(d []byte) { gpt(4096, linux(7, 100))(d); d[4096+40]++ }, 0, 4096, ""},
		"damaged GPT entries":           {func(d []byte) { gpt(512, linux(40, 100))(d); d[1024+32]++ }, 0, 512, ""},
		"stale GPT under MBR":           {func(d []byte) { gpt(4096, linux(7, 100))(d); mbr(linux(8, 8))(d) }, 0, 512, ""},
		"small sectors imposed":         {gpt(4096, linux(7, 100)), 512, 512, "GPT is for 4096-byte sectors"},
		"large sectors imposed":         {gpt(512, linux(40, 100)), 4096, 4096, "GPT is for 512-byte sectors"},
		"LUKS2":                         {func(d []byte) { copy(d, "LUKS\xba\xbe\x00\x02") }, 0, 512, "encrypted"},
		"ISO":                           {func(d []byte) { iso(d, 1024) }, 0, 512, "not boot"},
		"hybrid ISO":                    {func(d []byte) { iso(d, 1024); mbr(linux(64, 8))(d) }, 0, 512, ""},
		"cut ISO":                       {func(d []byte) { iso(d, 1025) }, 0, 512, "truncated"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			disk := make([]byte, layoutBytes)
			c.write(disk)
			raw := save(t, "disk", disk)
			for _, path := range []string{raw, save(t, "qcow2", convert(t, raw, "-O qcow2")), save(t, "packed", through(t, "zstd", disk))} {
				image := open(t, path, Options{SectorSize: c.chosen})
				if image.Size == extent.UnknownSize {
					check(t, image.Content(func(int64, []byte) error { return nil }))
					if name == "only the backup GPT" { // which comes too late to choose by
						expectWarnings(t, image, "GPT is for 4096-byte sectors")
						continue
					}
				}
				if image.SectorSize != c.sector {
					t.Errorf("the sector size is %d, want %d", image.SectorSize, c.sector)
				}
				if c.warning == "" || c.warning == unproven && image.Format != Raw {
					expectWarnings(t, image)
				} else {
					expectWarnings(t, image, c.warning)
				}
			}
		})
	}
}

func TestOnlyAWholeDiskGetsNoWarning(t *testing.T) {
	t.Parallel()
	disk := make([]byte, layoutBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(disk)
	partitioned.MBR(disk, linux(8, 4000))
	half := len(disk) / 2
	expectWarnings(t, open(t, save(t, "disk", disk), Options{}))
	expectWarnings(t, open(t, save(t, "disk.aa", disk[:half]), Options{}), "first part of a split one")
	for _, content := range [][]byte{disk[half:], append([]byte("a new container\x00"), disk...)} {
		expectWarnings(t, open(t, save(t, "disk.ab", content), Options{}), unproven)
		expectWarnings(t, open(t, save(t, "disk.ab", content), Options{Format: Raw}))
	}

	bare := save(t, "bare", make([]byte, layoutBytes))
	through(t, "PATH=$PATH:/sbin mkfs.ext4 -q "+bare, nil)
	expectWarnings(t, open(t, bare, Options{}))
	expectWarnings(t, open(t, save(t, "bare.aa", load(t, bare)[:half]), Options{}), "ext filesystem reaches past the end")
}

func TestLargeSectorsArePadded(t *testing.T) {
	raw, content := sampleDisk(t)
	expectContent(t, raw, Options{SectorSize: 4096}, append(content, make([]byte, 4096-1536)...))
}

// A guest writes its own table, checksums included.
func TestNonsenseInATableIsNoError(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	disk := make([]byte, layoutBytes)
	for range 3000 {
		withLogicals(disk)
		places := []int{446, 1022*512 + 446, 2000*512 + 446}
		if random.IntN(2) == 0 {
			partitioned.GPT(disk, 512, linux(40, 100))
			places = []int{512 + 8, 512 + 28}
		}
		for range 3 {
			disk[places[random.IntN(len(places))]+random.IntN(64)] = []byte{0, 1, 5, 0x80, 0xff}[random.IntN(5)]
		}
		clear(disk[512+16:][:4])
		binary.LittleEndian.PutUint32(disk[512+16:], crc32.ChecksumIEEE(disk[512:][:92]))
		_, err := disklayout.ReadTable(bytes.NewReader(disk), layoutBytes, smallSector)
		check(t, err)
	}
}
