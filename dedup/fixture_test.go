package dedup

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

var writeFixture = flag.String("write-fixture", "", "write a pool of the current format to this new archive")

// The fixtures are pools as released versions left them. They are never remade:
// every later release must open each of them.
var fixtures = []string{"format1.tar.gz", "format2.tar.gz", "format3.tar.gz"}

// fillFixture leaves a checkpoint, and after it a record of every kind, the
// last ones unsynced.
func fillFixture(t *testing.T, p *Pool) {
	t.Helper()
	base := assert.Must(p.CreateVolume("base", 1<<40))
	write(t, base, 0, distinct(0, 20))
	write(t, base, 1<<27, distinct(10, 20))
	assert.Must(p.Snapshot("base", "snapshot"))
	assert.Must(p.CreateVolume("deleted", 512))
	assert.OK(t, p.ledger.Checkpoint())

	clone := assert.Must(p.Clone("base", "clone"))
	write(t, clone, 1, distinct(100, 2))
	discard(t, base, 5, 10)
	assert.Must(p.StageVolume("unfinished", 1<<20))
	assert.OK(t, errors.Join(p.DeleteVolume("deleted"), clone.SetPrivate(true), base.SetWriteThrough(true), clone.Resize(1<<20+512)))
	assert.Must(p.files.Device.WriteAt(make([]byte, BlockSize), space.FirstBlock.Offset()))
	assert.Fails(t, readError(base, 0), ErrDamaged)
	write(t, base, 30, distinct(0, 1)) // repairs that block
	write(t, base, 31, distinct(200, 1))
}

func verifyFixture(t *testing.T, dir string) {
	t.Helper()
	p := openReal(t, dir, Options{})
	verifyFixtureContent(t, p)
	assert.OK(t, p.Close())
	report := assert.Must(Check(t.Context(), dir, CheckOptions{Data: true}))
	assert.True(t, "clean", report.Clean() && len(report.Repaired) == 0)
}

func verifyFixtureContent(t *testing.T, p *Pool) {
	t.Helper()
	infos := p.Volumes()
	for i := range infos {
		assert.Equal(t, "geometry", [2]int64{infos[i].SectorSize, infos[i].DiscardGranularity}, [2]int64{512, 4096})
		infos[i].Serial, infos[i].SectorSize, infos[i].DiscardGranularity = "", 0, 0
	}
	if want := []VolumeInfo{
		{Name: "base", Size: 1 << 40, MappedBlocks: 32, WriteThrough: true},
		{Name: "clone", Size: 1<<20 + 512, MappedBlocks: 20, Private: true},
		{Name: "snapshot", Size: 1 << 40, MappedBlocks: 40, ReadOnly: true},
	}; !slices.Equal(infos, want) {
		t.Fatalf("volumes are %+v, want %+v", infos, want)
	}
	base, holes := assert.Must(p.Volume("base")), make([]byte, 10*BlockSize)
	expect(t, base, 0, slices.Concat(distinct(0, 5), holes, distinct(15, 5), holes, distinct(0, 1), distinct(200, 1)))
	expect(t, base, 1<<27, distinct(10, 20))
	expect(t, assert.Must(p.Volume("clone")), 0, slices.Concat(distinct(0, 1), distinct(100, 2), distinct(3, 17)))
	expect(t, assert.Must(p.Volume("snapshot")), 0, distinct(0, 20))
	write(t, base, 50, distinct(3, 1))
	assert.Equal(t, "physical blocks", p.Stats().PhysicalBlocks, 33)
}

// unpack returns a fixture's files.
func unpack(t *testing.T, name string) map[string][]byte {
	t.Helper()
	content := map[string][]byte{}
	packed := assert.Must(os.ReadFile(filepath.Join("testdata", name)))
	archive := tar.NewReader(assert.Must(gzip.NewReader(bytes.NewReader(packed))))
	for header, err := archive.Next(); !errors.Is(err, io.EOF); header, err = archive.Next() {
		assert.OK(t, err)
		content[filepath.Base(header.Name)] = assert.Must(io.ReadAll(archive))
	}
	return content
}

func unpackInto(t *testing.T, dir, fixture string) {
	t.Helper()
	for name, content := range unpack(t, fixture) {
		assert.OK(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
}

func TestReleasedFormatsOpen(t *testing.T) {
	for _, name := range fixtures {
		dir := t.TempDir()
		unpackInto(t, dir, name)
		verifyFixture(t, dir)
	}
}

// format1Disk holds the fixture of that format, durably.
func format1Disk(t *testing.T, fixture map[string][]byte, seed uint64) *fakedisk.Disk {
	t.Helper()
	disk := fakedisk.New(seed)
	for name, content := range fixture {
		file := assert.Must(disk.Open(name, true))
		assert.Must(file.WriteAt(content, 0))
		assert.OK(t, file.Sync())
		disk.Copy(name, name) // sparse, to be quick
	}
	return disk
}

func TestUpgradeSurvivesAPowerCutAtAnyPoint(t *testing.T) {
	fixture := unpack(t, "format1.tar.gz")
	for crashAfter, crashed := 0, true; crashed; crashAfter++ {
		disk := format1Disk(t, fixture, uint64(crashAfter))
		for range 2 { // the second attempt is cut short too
			disk.CrashAfter(crashAfter)
			if p, err := openPool(disk, Options{}, smallLimits()); err == nil && p.Close() == nil && disk.Disarm() {
				crashed = false
			}
			disk.Restart(true)
		}
		p := assert.Must(openPool(disk, Options{}, smallLimits()))
		verifyFixtureContent(t, p)
		audit(t, p)
		assert.OK(t, p.Close())
	}
}

func TestUpgradeOnAFullFilesystem(t *testing.T) {
	fixture := unpack(t, "format1.tar.gz")
	disk := format1Disk(t, fixture, 1)
	for name, content := range fixture { // as that release had set it aside
		assert.OK(t, assert.Must(disk.Open(name, false)).Allocate(0, int64(len(content))))
	}
	disk.SetRoom(0)
	p := assert.Must(openPool(disk, Options{}, smallLimits()))
	assert.OK(t, cmp.Or(p.DeleteVolume("snapshot"), p.DeleteVolume("clone"), p.Close()))

	// With nothing to take the space from, it stays as it is.
	disk = format1Disk(t, fixture, 1)
	disk.SetRoom(0)
	_, err := openPool(disk, Options{}, smallLimits())
	assert.Fails(t, err, ErrNoSpace)
	for _, name := range superblock.Names {
		assert.Equal(t, "format", assert.Must(superblock.Decode(assert.Must(disk.Open(name, false)))).Version, 1)
	}
}

func TestRepairTakesAPoolOfFormat1(t *testing.T) {
	for _, name := range []string{"blocks", "space", "noderefs"} {
		disk := format1Disk(t, unpack(t, "format1.tar.gz"), 1)
		disk.Rot(name, map[string]int64{"blocks": BlockSize}[name]+100)
		report := assert.Must(checkPool(t.Context(), disk, CheckOptions{Repair: true, Data: true}, smallLimits()))
		assert.True(t, name+" is repaired", report.Clean() && len(report.Repaired) > 0)
		p := assert.Must(openPool(disk, Options{}, smallLimits()))
		verifyFixtureContent(t, p)
		assert.OK(t, p.Close())
	}
}

func TestCurrentFormatMakesTheSameFixture(t *testing.T) {
	dir, o := t.TempDir(), Options{Create: true}
	p := assert.Must(openPool(assert.Must(lockDir(dir, &o)), o, smallLimits()))
	fillFixture(t, p)
	assert.OK(t, p.release())
	saveFixture(t, dir)
	verifyFixture(t, dir)
}

// saveFixture answers the flag, for the one test that is run with it.
func saveFixture(t *testing.T, dir string) {
	t.Helper()
	if *writeFixture != "" {
		archive := assert.Must(os.OpenFile(*writeFixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))
		packed := gzip.NewWriter(archive)
		files := tar.NewWriter(packed)
		assert.OK(t, errors.Join(files.AddFS(os.DirFS(dir)), files.Close(), packed.Close(), archive.Close()))
	}
}
