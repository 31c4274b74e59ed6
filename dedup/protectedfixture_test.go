package dedup

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

const fixtureClones, fixtureLeaves, fixtureWrites = 150, 80, 400

// fillProtectedFixture has what format 3 added: the catalog's table, runs, parity, hints, a
// journal with summaries, and commits that rest on the intent log alone.
func fillProtectedFixture(t *testing.T, dir string) *Pool {
	t.Helper()
	r := &rig{t: t, options: Options{Create: true, Compress: true}, limits: smallLimits()}
	withIntentLog(r)
	r.Pool = assert.Must(openPool(assert.Must(lockDir(dir, &r.options)), r.options, r.limits))
	v := r.create("v")
	assert.Must(v.WriteCompact(distinct(0, 200), 0))
	for leaf := range int64(fixtureLeaves) {
		write(t, v, (leaf+1)*512, distinct(0, 4))
	}
	assert.Must(r.cloneMany(0, fixtureClones))
	assert.OK(t, r.ledger.Checkpoint())
	r.saveHints()

	for i := range fixtureWrites {
		write(t, r.volume("1"), int64(i), distinct(199-i%200, 1))
	}
	assert.OK(t, r.ledger.Flush())
	r.commit(r.volume("2"), 7, 1000, 5)
	return r.Pool
}

func verifyProtectedContent(t *testing.T, p *Pool) {
	t.Helper()
	assert.Equal(t, "volumes", len(p.Volumes()), 1+fixtureClones)
	for _, name := range []string{"v", fmt.Sprint(fixtureClones - 1)} {
		v := assert.Must(p.Volume(name))
		expect(t, v, 0, distinct(0, 200))
		for leaf := range int64(fixtureLeaves) {
			expect(t, v, (leaf+1)*512, distinct(0, 4))
		}
	}
	for i := range fixtureWrites {
		expect(t, assert.Must(p.Volume("1")), int64(i), distinct(199-i%200, 1))
	}
	expect(t, assert.Must(p.Volume("2")), 6, slices.Concat(distinct(6, 1), distinct(1000, 5), distinct(12, 1)))
	assert.Equal(t, "physical blocks", p.Stats().PhysicalBlocks, 205)
}

func verifyProtectedFixture(t *testing.T, dir string) {
	t.Helper()
	p := openReal(t, dir, Options{})
	verifyProtectedContent(t, p)
	assert.OK(t, p.Close())
	report := assert.Must(Check(t.Context(), dir, CheckOptions{Data: true}))
	assert.True(t, "clean", report.Clean() && len(report.Repaired) == 0)
}

func TestProtectedFixturesOpen(t *testing.T) {
	for _, name := range []string{"format3-killed.tar.gz", "format3-stopped.tar.gz"} {
		dir := t.TempDir()
		unpackInto(t, dir, name)
		verifyProtectedFixture(t, dir)
	}
}

// A later release must understand the spare copies too, which only damage makes it read.
func TestProtectedFixtureSurvivesABadPage(t *testing.T) {
	for _, name := range []string{files.JournalName, files.DataName, pager.Names[pager.Entries], pager.Names[pager.Catalog], "maps"} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			unpackInto(t, dir, "format3-killed.tar.gz")
			zeroPageInUse(t, filepath.Join(dir, name))
			p := openReal(t, dir, Options{})
			verifyProtectedContent(t, p)
			assert.True(t, "a page was mended", p.Stats().MetadataMended > 0)
		})
	}
}

// zeroPageInUse takes a file's first page that has content, or one near the journal's end.
func zeroPageInUse(t *testing.T, path string) {
	t.Helper()
	content := assert.Must(os.ReadFile(path))
	used := slices.DeleteFunc(slices.Collect(slices.Chunk(content, BlockSize)), core.IsZero)
	if filepath.Base(path) == files.JournalName {
		used = used[len(used)-3:]
	}
	clear(used[0])
	assert.OK(t, os.WriteFile(path, content, 0o600))
}

func TestCurrentFormatMakesTheSameKilledFixture(t *testing.T) {
	dir := t.TempDir()
	assert.OK(t, fillProtectedFixture(t, dir).release())
	saveFixture(t, dir)
	verifyProtectedFixture(t, dir)
}

func TestCurrentFormatMakesTheSameStoppedFixture(t *testing.T) {
	dir := t.TempDir()
	assert.OK(t, fillProtectedFixture(t, dir).Close())
	saveFixture(t, dir)
	verifyProtectedFixture(t, dir)
}
