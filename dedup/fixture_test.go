package dedup

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

var writeFixture = flag.String("write-fixture", "", "write a pool of the current format to this new archive")

// The fixtures are pools as released versions left them. They are never remade:
// every later release must open each of them.
var fixtures = []string{"format1.tar.gz"}

// fillFixture leaves a checkpoint, and after it a record of every kind, the
// last ones unsynced.
func fillFixture(t *testing.T, p *Pool) {
	t.Helper()
	base := must(p.CreateVolume("base", 1<<40))
	write(t, base, 0, distinct(0, 20))
	write(t, base, 1<<27, distinct(10, 20))
	must(p.Snapshot("base", "snapshot"))
	must(p.CreateVolume("deleted", 512))
	ok(t, p.checkpointIf(always))

	clone := must(p.Clone("base", "clone"))
	write(t, clone, 1, distinct(100, 2))
	discard(t, base, 5, 10)
	must(p.StageVolume("unfinished", 1<<20))
	ok(t, errors.Join(p.DeleteVolume("deleted"), clone.SetPrivate(true), base.SetWriteThrough(true), clone.Resize(1<<20+512)))
	must(p.device.WriteAt(p.scratch[:BlockSize], firstDataBlock.offset()))
	fails(t, readError(base, 0), ErrDamaged)
	write(t, base, 30, distinct(0, 1)) // repairs that block
	write(t, base, 31, distinct(200, 1))
}

func verifyFixture(t *testing.T, dir string) {
	t.Helper()
	p := openReal(t, dir, Options{})
	infos := p.Volumes()
	for i := range infos {
		equal(t, "geometry", [2]int64{infos[i].SectorSize, infos[i].DiscardGranularity}, [2]int64{512, 4096})
		infos[i].Serial, infos[i].SectorSize, infos[i].DiscardGranularity = "", 0, 0
	}
	if want := []VolumeInfo{
		{Name: "base", Size: 1 << 40, MappedBlocks: 32, WriteThrough: true},
		{Name: "clone", Size: 1<<20 + 512, MappedBlocks: 20, Private: true},
		{Name: "snapshot", Size: 1 << 40, MappedBlocks: 40, ReadOnly: true},
	}; !slices.Equal(infos, want) {
		t.Fatalf("volumes are %+v, want %+v", infos, want)
	}
	base, holes := must(p.Volume("base")), make([]byte, 10*BlockSize)
	expect(t, base, 0, slices.Concat(distinct(0, 5), holes, distinct(15, 5), holes, distinct(0, 1), distinct(200, 1)))
	expect(t, base, 1<<27, distinct(10, 20))
	expect(t, must(p.Volume("clone")), 0, slices.Concat(distinct(0, 1), distinct(100, 2), distinct(3, 17)))
	expect(t, must(p.Volume("snapshot")), 0, distinct(0, 20))
	write(t, base, 50, distinct(3, 1))
	equal(t, "physical blocks", p.Stats().PhysicalBlocks, 33)
	ok(t, p.Close())
	report := must(Check(t.Context(), dir, CheckOptions{Data: true}))
	equal(t, "clean", report.Clean() && len(report.Repaired) == 0, true)
}

func TestReleasedFormatsOpen(t *testing.T) {
	for _, name := range fixtures {
		dir := t.TempDir()
		archive := must(os.Open(filepath.Join("testdata", name)))
		files := tar.NewReader(must(gzip.NewReader(archive)))
		for header, err := files.Next(); !errors.Is(err, io.EOF); header, err = files.Next() {
			ok(t, err)
			ok(t, os.WriteFile(filepath.Join(dir, filepath.Base(header.Name)), must(io.ReadAll(files)), 0o600))
		}
		ok(t, archive.Close())
		verifyFixture(t, dir)
	}
}

func TestCurrentFormatMakesTheSameFixture(t *testing.T) {
	dir, o := t.TempDir(), Options{Create: true}
	p := must(openPool(must(lockDir(dir, &o)), o, smallLimits()))
	fillFixture(t, p)
	ok(t, p.release())
	if *writeFixture != "" {
		archive := must(os.OpenFile(*writeFixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600))
		packed := gzip.NewWriter(archive)
		files := tar.NewWriter(packed)
		ok(t, errors.Join(files.AddFS(os.DirFS(dir)), files.Close(), packed.Close(), archive.Close()))
	}
	verifyFixture(t, dir)
}
