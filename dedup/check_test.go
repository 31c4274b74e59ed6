package dedup

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// damageable is a pool with two volumes that share a map, and a journal that
// goes on from its checkpoint.
func damageable(t *testing.T, setUp ...func(*rig)) (*rig, *Volume) {
	t.Helper()
	r := newRig(t, Options{}, setUp...)
	v := r.create("a")
	write(t, v, 0, distinct(0, 1200))
	assert.Must(r.Clone("a", "b"))
	assert.Must(r.Clone("a", "gone"))
	assert.OK(t, r.ledger.Checkpoint())
	write(t, v, 5000, distinct(600, 2))
	write(t, v, 5002, distinct(9000, 2))
	assert.OK(t, errors.Join(r.DeleteVolume("gone"), r.ledger.Settle()))
	return r, v
}

func (r *rig) rotPage(t pager.Table, n uint64) {
	r.t.Helper()
	assert.True(r.t, "the page exists", r.meta().Pager.Written(t, n))
	r.disk.Rot(pager.Names[t], r.meta().Pager.Offset(t, n)+200)
}

// tamper changes a word behind the ledger's back, and saves that.
func (r *rig) tamper(t pager.Table, n, word uint64, change func(uint64) uint64) {
	r.t.Helper()
	assert.OK(r.t, r.ledger.Do(func(*ledger.Tx) error {
		defer r.meta().Pager.Unhold()
		p, err := r.meta().Pager.Hold(t, n)
		if err == nil {
			r.meta().Pager.Touch(p).SetWord(word, change(p.Word(word)))
		}
		return err
	}))
	assert.OK(r.t, r.ledger.Checkpoint())
}

func TestCheckPassesASoundPool(t *testing.T) {
	r, _ := damageable(t)
	r.kill()
	var done, total int64
	report := r.check(CheckOptions{Data: true, Progress: func(d, t int64) { done, total = d, t }})
	assert.True(t, "clean", report.Clean() && len(report.Repaired) == 0)
	assert.Equal(t, "blocks", report.Blocks, 1202)
	assert.True(t, "progress ends at its total", done == total && total > 0)
}

func TestCheckNamesDamagedData(t *testing.T) {
	r, v := damageable(t)
	r.disk.Rot("data", r.blockOf(v, 600).Offset())
	r.disk.Rot("data", r.blockOf(v, 601).Offset())
	r.kill()
	assert.True(t, "clean without reading the data", r.check(CheckOptions{}).Clean())
	want := []DamagedRange{{Volume: "a", Offset: 600 * BlockSize, Length: 2 * BlockSize}, {Volume: "a", Offset: 5000 * BlockSize, Length: 2 * BlockSize}, {Volume: "b", Offset: 600 * BlockSize, Length: 2 * BlockSize}}
	if got := r.check(CheckOptions{Data: true}).Damaged; !slices.Equal(got, want) {
		t.Fatalf("damaged ranges are %v, want %v", got, want)
	}
	r.open()
	write(t, r.volume("a"), 9000, distinct(600, 2))
	r.close()
	assert.True(t, "clean after the content is written again", r.check(CheckOptions{Data: true}).Clean())
}

func TestRepairRebuildsWhatCanBeDerived(t *testing.T) {
	for name, damage := range map[string]func(*rig){
		"block table":               func(r *rig) { r.rotPage(pager.Blocks, 5) },
		"space map and its parity":  func(r *rig) { r.losePage(pager.Space, 0) },
		"node table and its parity": func(r *rig) { r.losePage(pager.NodeRefs, 0) },
		"copy of the directory":     func(r *rig) { r.rotPage(pager.DirectoryCopy, uint64(pager.Maps)) },
		"space map":                 func(r *rig) { r.rotPage(pager.Space, 0) },
		"node table":                func(r *rig) { r.rotPage(pager.NodeRefs, 0) },
		"locations":                 func(r *rig) { r.rotPage(pager.Locations, 1) },
		"locations and space map":   func(r *rig) { r.rotPage(pager.Locations, 1); r.rotPage(pager.Space, 0) },
		"whole directory": func(r *rig) {
			for n := range r.meta().Pager.End(pager.Directory) {
				if r.meta().Pager.Written(pager.Directory, n) {
					r.rotPage(pager.Directory, n)
					r.rotPage(pager.DirectoryCopy, n)
				}
			}
		},
		"entries": func(r *rig) { r.rotPage(pager.Entries, 10) },
		"a run of entries": func(r *rig) {
			for n := range uint64(4) {
				r.rotPage(pager.Entries, 8+n)
			}
		},
		"parity":                    func(r *rig) { r.rotPage(pager.Parity, 1) },
		"wrong parity":              func(r *rig) { r.tamper(pager.Parity, 1, 0, func(w uint64) uint64 { return w + 1 }) },
		"count in an entry":         func(r *rig) { r.tamper(pager.Entries, 10, 2, func(w uint64) uint64 { return w + 1 }) },
		"location in an entry":      func(r *rig) { r.tamper(pager.Entries, 10, 7, func(w uint64) uint64 { return w - BlockSize }) },
		"reference count":           func(r *rig) { r.tamper(pager.Blocks, 2, 2, func(w uint64) uint64 { return w + 1 }) },
		"location of another block": func(r *rig) { r.tamper(pager.Locations, 1, 7, func(w uint64) uint64 { return w - BlockSize }) },
		"leaked node":               func(r *rig) { r.tamper(pager.NodeRefs, 0, 1, func(w uint64) uint64 { return w + 1 }) },
		"mapped count": func(r *rig) {
			state := r.volume("b").state()
			r.meta().Catalog.Change(state, func() { state.Root.Mapped++ })
			assert.OK(t, r.ledger.Checkpoint())
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, _ := damageable(t, withFormerIDs(1020)) // of 256 to 1455
			damage(r)
			r.kill()
			assert.Equal(t, "clean before", r.check(CheckOptions{}).Clean(), false)
			report := r.check(CheckOptions{Repair: true})
			assert.True(t, "repaired", report.Clean() && len(report.Repaired) > 0)
			assert.True(t, "clean after", r.check(CheckOptions{Data: true}).Clean())
			r.open()
			expect(t, r.volume("b"), 0, distinct(0, 1200))
			expect(t, r.volume("a"), 5000, append(distinct(600, 2), distinct(9000, 2)...))
		})
	}
}

func TestLostMapPageReadsAsErrorsNotZeros(t *testing.T) {
	r, _ := damageable(t)
	r.losePage(pager.Maps, r.node(r.volume("b"), 0, 0, 1))
	r.kill()
	want := []DamagedRange{{Volume: "a", Offset: maps.Ways * BlockSize, Length: maps.Ways * BlockSize}, {Volume: "b", Offset: maps.Ways * BlockSize, Length: maps.Ways * BlockSize}}
	if report := r.check(CheckOptions{Repair: true}); !slices.Equal(report.Damaged, want) || len(report.Problems) > 0 {
		t.Fatalf("report is %+v, want damage %v", report, want)
	}

	r.open()
	a := r.volume("a")
	expect(t, a, 0, distinct(0, maps.Ways))
	expect(t, a, 5000, distinct(600, 2))
	write(t, a, 700, distinct(1, 1))
	expect(t, a, 700, distinct(1, 1))
	assert.Fails(t, readError(a, 701), ErrDamaged)
	discard(t, a, maps.Ways, maps.Ways)
	assert.OK(t, r.DeleteVolume("b"))
	r.close()
	assert.True(t, "clean", r.check(CheckOptions{Data: true}).Clean())
}

func TestDamagedJournalIsNotMistakenForATornEnd(t *testing.T) {
	r, _ := damageable(t)
	r.damageBothCopies(r.meta().Journal.Tail+journal.HeaderSize+4, fakedisk.Flipped)
	r.kill()
	_, err := openPool(r.disk, Options{}, r.limits)
	assert.Fails(t, err, journal.ErrGap)
	assert.Equal(t, "clean", r.check(CheckOptions{}).Clean(), false)
	report := r.check(CheckOptions{Repair: true})
	expectRanges(t, report, DamagedRange{Volume: "a", Offset: 5000 * BlockSize, Length: 2 * BlockSize})
	r.open()
	expect(t, r.volume("a"), 0, distinct(0, 1200))
}

func TestEitherSuperblockSuffices(t *testing.T) {
	r, _ := damageable(t)
	for _, name := range superblock.Names {
		for _, off := range []int64{17, 300} {
			r.kill()
			r.disk.Rot(name, off)
			r.open()
			expect(t, r.volume("a"), 5002, distinct(9000, 2))
		}
	}
	assert.Equal(t, "warnings", r.logged("mended"), 4)
}

func TestUnknownFormatIsRefusedUntouched(t *testing.T) {
	for _, field := range []int{16, 20} {
		r, _ := damageable(t)
		r.kill()
		file, header := assert.Must(r.disk.Open(superblock.Names[1], false)), make([]byte, superblock.HeaderSize)
		assert.Must(file.ReadAt(header, 0))
		header[field] = superblock.Version + 1
		core.LE.PutUint32(header[32:], core.Checksum(0, header[:32]))
		assert.Must(file.WriteAt(header, 0))

		r.disk.CrashAfter(1)
		_, err := openPool(r.disk, Options{Create: true, Force: true}, r.limits)
		assert.Fails(t, err, superblock.ErrUnknownFormat)
		assert.True(t, "the error has a remedy", strings.Contains(err.Error(), "upgrade"))
		assert.True(t, "nothing was written", r.disk.Disarm())
	}
}

func TestJournalRepairFindsBlocksThatWereReused(t *testing.T) {
	for crashAfter := 0; ; crashAfter++ {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, 2*space.ExtentBlocks))
		assert.OK(t, r.ledger.Checkpoint())
		discard(t, v, 0, 2*space.ExtentBlocks)
		assert.OK(t, r.ledger.Settle())
		r.giveBackAll()
		r.damageBothCopies(r.meta().Journal.Tail, fakedisk.Zeroed)
		r.disk.Damage(files.SpareName, r.limits.journalSize+100, fakedisk.Flipped) // the note's summary
		r.kill()

		// However early a repair is interrupted, the pool must not open unchecked.
		r.disk.CrashAfter(crashAfter)
		_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
		r.kill()
		if r.Pool, _ = openPool(r.disk, Options{}, r.limits); r.Pool == nil {
			assert.Equal(t, "damaged ranges, of the volume and its snapshot", len(r.check(CheckOptions{Repair: true}).Damaged), 2)
			r.open()
		}
		restored := r.create("restored")
		write(t, restored, 0, distinct(0, 2*space.ExtentBlocks))
		expect(t, restored, 0, distinct(0, 2*space.ExtentBlocks))
		if r.kill(); err == nil {
			return
		}
	}
}

// labelReads are the first reads of the data at a start.
const labelReads = 3

func TestRepairGivesUpNothingForAPassingReadError(t *testing.T) {
	for _, name := range []string{"maps", "blocks", "locations", "directory.copy", "journal", "data", "tables.parity"} {
		r, _ := damageable(t, withFormerIDs(1020))
		r.rotPage(pager.Blocks, 5)
		r.rotPage(pager.Entries, 10)
		r.rotPage(pager.Directory, uint64(pager.Maps))
		r.kill()
		reads := 0
		r.on(fakedisk.Read, name, func() error {
			if reads++; name == "data" && reads <= labelReads {
				return nil
			}
			return syscall.EIO
		})
		_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
		assert.Fails(t, err, core.ErrUnreadable)
		r.disk.SetHook(nil)
		assert.True(t, "clean", r.check(CheckOptions{Repair: true, Data: true}).Clean())
		r.open()
		expect(t, r.volume("b"), 0, distinct(0, 1200))
	}
}

// watchedMaps counts the reads of that table which the kernel's cache could answer.
type watchedMaps struct {
	diskio.FS
	cached *atomic.Int64
}

type watchedFile struct {
	diskio.File
	cached *atomic.Int64
}

func (w watchedMaps) Open(name string, create bool) (diskio.File, error) {
	file, err := w.FS.Open(name, create)
	if err == nil && name == pager.Names[pager.Maps] {
		file = watchedFile{file, w.cached}
	}
	return file, err
}

func (w watchedFile) ReadAt(p []byte, off int64) (int, error) {
	w.cached.Add(1)
	return w.File.ReadAt(p, off)
}

func TestCheckOfAnEarlierFormatReadsTheDisk(t *testing.T) {
	r := newRig(t, Options{}, withUsualCatalog, inFormerTables)
	write(t, r.create("v"), 0, distinct(0, 3))
	r.close()
	r.passForFormat2()
	dir := watchedMaps{r.disk, new(atomic.Int64)}
	assert.True(t, "it is clean", assert.Must(checkPool(t.Context(), dir, CheckOptions{}, r.limits)).Clean())
	assert.Equal(t, "reads of the maps through the cache", dir.cached.Load(), 0)
}
