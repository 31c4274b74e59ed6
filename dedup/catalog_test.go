package dedup

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func withUsualCatalog(r *rig) { r.limits.RecentVolumeBytes = ledger.RecentVolumeBytes }

// cloneMany makes clones of "v" that are named by their numbers, and returns how many.
func (r *rig) cloneMany(first, n int) (made int, err error) {
	var copies []Copy
	for i := range n {
		copies = append(copies, Copy{Source: "v", Name: fmt.Sprint(first + i)})
	}
	for group := range slices.Chunk(copies, MaxCopies) {
		if _, err := r.Copy(group...); err != nil {
			return made, err
		}
		made += len(group)
	}
	return made, nil
}

// crowdedRig has "v" and its clones, all in the catalog's table.
func crowdedRig(t *testing.T, clones int) *rig {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 3))
	assert.Must(r.cloneMany(0, clones))
	assert.OK(t, r.ledger.Checkpoint())
	assert.Equal(t, "volumes in the superblock", len(r.files.Super.Volumes), 0)
	return r
}

func (r *rig) superblockBytes() int { return len(assert.Must(r.files.Super.Encode())) }

func TestCheckpointDoesNotGrowWithIdleVolumes(t *testing.T) {
	cost := func(clones int) (writes, bytes int) {
		r := crowdedRig(t, clones)
		write(t, r.volume("7"), 5, distinct(9, 1))
		r.on(fakedisk.Write, pager.Names[pager.Catalog], func() error { writes++; return nil })
		assert.OK(t, r.ledger.Checkpoint())
		r.disk.SetHook(nil)
		r.powerCut()
		expect(t, r.volume("7"), 5, distinct(9, 1))
		assert.Equal(t, "logical blocks", r.Stats().LogicalBlocks, int64(3*clones+4))
		return writes, r.superblockBytes()
	}
	_, few := cost(10)
	writes, many := cost(3000)
	assert.Equal(t, "writes to the catalog, one for each copy", writes, 2)
	assert.True(t, "the superblock is about as small", many < few+1000)
}

func TestFewVolumesNeedNoTable(t *testing.T) {
	r := newRig(t, Options{}, withUsualCatalog)
	r.create("v")
	r.disk.SetRoom(0)
	assert.Must(r.cloneMany(0, 100))
	assert.OK(t, r.ledger.Checkpoint())
	assert.Equal(t, "pages of the catalog", r.meta().Pager.End(pager.Catalog), 0)
}

func TestFullFilesystemRefusesOnlyNewVolumes(t *testing.T) {
	for _, before := range []int{10, 1000} {
		r := newRig(t, Options{}, withUsualCatalog)
		write(t, r.create("v"), 0, distinct(0, 3))
		assert.Must(r.cloneMany(0, before))
		r.disk.SetRoom(0)
		made, err := r.cloneMany(before, 10_000)
		assert.Fails(t, err, ErrNoSpace)
		assert.True(t, "the error names the cause", strings.Contains(err.Error(), "list of volumes cannot grow"))
		assert.OK(t, r.ledger.Checkpoint())

		discard(t, r.volume("1"), 0, 1)
		replaced := assert.Must(r.volume("2").Rollback(r.volume("1")))
		assert.OK(t, cmp.Or(replaced.Abandon(), r.DeleteVolume("3"), r.volume("4").Rename(strings.Repeat("n", 64)), r.ledger.Checkpoint()))
		r.powerCut()
		assert.Equal(t, "volumes", len(r.Volumes()), before+made)
		assert.Equal(t, "blocks after the rollback", r.volume("2").Info().MappedBlocks, 2)
		audit(t, r.Pool)
	}
}

// catalogFaults each take a page of the catalog, or what vouches for it.
func catalogFaults() map[string]func(*rig) {
	const directory = 2*8 + uint64(pager.Directory)
	return map[string]func(*rig){
		"page":                   func(r *rig) { r.rotPage(pager.Catalog, 1) },
		"directory":              func(r *rig) { r.rotPage(pager.Directory, directory) },
		"directory and its copy": func(r *rig) { r.rotPage(pager.Directory, directory); r.rotPage(pager.DirectoryCopy, directory) },
	}
}

func TestOneBadPageLosesNoVolume(t *testing.T) {
	mends := map[string]func(r *rig) (repaired []string){
		"start": func(r *rig) []string {
			r.open()
			assert.True(r.t, "it is logged", r.logged("mended") == 1)
			assert.OK(r.t, r.ledger.Checkpoint())
			r.kill()
			return []string{"in the log"}
		},
		"check": func(r *rig) []string { return r.check(CheckOptions{Repair: true}).Repaired },
	}
	for name, damage := range catalogFaults() {
		for way, mend := range mends {
			t.Run(name+" "+way, func(t *testing.T) {
				r := crowdedRig(t, 100)
				want := r.Volumes()
				damage(r)
				r.kill()
				assert.True(t, "it is reported", len(mend(r)) > 0)
				report := r.check(CheckOptions{})
				assert.True(t, "nothing is left to mend", report.Clean() && len(report.Repaired) == 0)
				r.open()
				assert.True(t, "all volumes are as they were", slices.Equal(r.Volumes(), want))
			})
		}
	}
}

// evictAll leaves no clean page in memory.
func (r *rig) evictAll() {
	assert.OK(r.t, r.ledger.Do(func(tx *ledger.Tx) error {
		for n := range uint64(4 * r.limits.Pages) {
			assert.Must(tx.Pager.Get(pager.Packs, 1<<20+n))
		}
		return nil
	}))
}

func TestScrubMendsTwoPagesOfTheCatalogFromMemory(t *testing.T) {
	r := crowdedRig(t, 300)
	r.evictAll()
	r.rotPage(pager.Catalog, 33)
	r.rotPage(pager.Catalog, 37)
	report := assert.Must(r.Scrub(t.Context(), ScrubOptions{}))
	assert.True(t, "it is repaired", report.Clean() && len(report.Repaired) == 2)
	r.powerCut()
	assert.Equal(t, "volumes, and faults", [...]int{len(r.Volumes()), int(r.Stats().MetadataMended)}, [...]int{301, 0})
}

func TestCheckpointsGoOnPastABadDirectoryOfTheCatalog(t *testing.T) {
	r := crowdedRig(t, 100)
	r.evictAll()
	catalogFaults()["directory and its copy"](r)
	assert.OK(t, cmp.Or(r.volume("50").Rename("renamed"), r.DeleteVolume("51"), r.ledger.Checkpoint()))
	r.powerCut()
	expect(t, r.volume("renamed"), 0, distinct(0, 3))
	assert.Equal(t, "volumes", len(r.Volumes()), 100)
}

func TestTwoBadPagesInAStripeOfTheCatalogLoseNothing(t *testing.T) {
	origin := crowdedRig(t, 300)
	want := origin.Volumes()
	for _, pages := range [][2]uint64{{1, 5}, {1, 33}, {33, 37}, pager.RecordPages(1)} {
		for _, harm := range fakedisk.Harms {
			r := origin.cloneRig(t, origin.disk)
			for _, n := range pages {
				r.disk.Damage(pager.Names[pager.Catalog], origin.meta().Pager.Offset(pager.Catalog, n)+200, harm)
			}
			r.open()
			assert.True(t, "all volumes are as they were", slices.Equal(r.Volumes(), want))
			assert.Equal(t, "pages mended", r.Stats().MetadataMended, 2)
			r.runTask("mend")
			assert.Equal(t, "unprotected", r.meta().Pager.Unprotected(), false)
			r.kill()
			report := r.check(CheckOptions{})
			assert.True(t, "nothing is left to mend", report.Clean() && len(report.Repaired) == 0)
		}
	}
}

// loseCatalogPage takes both copies, and their parity.
func (r *rig) loseCatalogPage(n uint64) {
	for _, page := range pager.RecordPages(n) {
		r.losePage(pager.Catalog, page)
	}
}

func TestRepairKeepsTheContentOfVolumesThatTheCatalogHasLost(t *testing.T) {
	origin := newRig(t, Options{})
	write(t, origin.create("v"), 0, distinct(0, 3))
	assert.Must(origin.cloneMany(0, 60)) // from "50" on they are in the second page
	write(t, origin.volume("v"), 7, distinct(7, 1))
	assert.OK(t, origin.ledger.Checkpoint())
	write(t, origin.volume("1"), 0, distinct(100, 1))
	write(t, assert.Must(origin.Clone("v", "clone")), 1, distinct(101, 1))
	assert.OK(t, assert.Must(origin.volume("2").Rollback(origin.volume("v"))).Abandon())
	assert.OK(t, assert.Must(origin.volume("55").Rollback(origin.volume("v"))).Abandon())
	write(t, origin.create("new"), 0, distinct(102, 1))
	assert.OK(t, origin.ledger.Settle())
	origin.loseCatalogPage(0)
	origin.kill()
	for calls, crashed := 0, true; crashed; calls += 7 + calls/4 {
		r := origin.cloneRig(t, origin.disk)
		r.limits.Pages = 16
		r.disk.CrashAfter(calls)
		report, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
		crashed = err != nil
		if r.disk.Restart(true); crashed {
			r.Pool, err = openPool(r.disk, r.options, r.limits)
		}
		if r.kill(); err != nil {
			assert.Fails(t, err, ErrMetadataDamaged)
			report = r.check(CheckOptions{Repair: true})
		}
		if calls == 0 || !crashed {
			assert.True(t, "the loss is named", len(report.Lost) == 1 && named(report.Damaged, "clone", 0) && named(report.Damaged, "55", 0))
		}
		r.open()
		expect(t, r.volume("lost-and-found"), 0, slices.Concat(distinct(0, 3), make([]byte, 4*BlockSize), distinct(7, 1)))
		r.expectRuns([]run{{"56", 0, distinct(0, 3)}, {"clone", 1, distinct(101, 1)}, {"new", 0, distinct(102, 1)}})
		assert.Fails(t, readError(r.volume("55"), 0), ErrDamaged)
		audit(t, r.Pool)
		r.kill()
	}
}

// In each case the journal gives "55" another base by way of a volume that is lost, and then drops the one before.
func TestRepairOfTheCatalogLeavesNoVolumeABaseThatIsDropped(t *testing.T) {
	rollBackTo := func(source string) func(*rig, *Volume) {
		return func(r *rig, _ *Volume) {
			assert.OK(r.t, assert.Must(r.volume("55").Rollback(r.volume(source))).Abandon())
		}
	}
	for name, change := range map[string]func(r *rig, pushed *Volume){
		"source":        rollBackTo("v"),
		"source's base": rollBackTo("56"),
		"new base":      func(r *rig, pushed *Volume) { assert.OK(r.t, r.volume("55").SetBase(pushed, "third")) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			write(t, r.create("v"), 0, distinct(0, 3))
			push(t, r.volume("v"), "first")
			assert.Must(r.Clone("v", "55"))
			pushed := assert.Must(r.StageSnapshot("55"))
			assert.Must(r.cloneMany(0, 55))
			assert.Must(r.cloneMany(56, 5))
			assert.OK(t, r.ledger.Checkpoint())
			push(t, r.volume("55"), "second")
			r.meta().Limits.RecentVolumeBytes = ledger.RecentVolumeBytes // so it and that base stay in the superblock
			assert.OK(t, r.ledger.Checkpoint())
			change(r, pushed)
			assert.OK(t, r.ledger.Settle())
			r.loseCatalogPage(0)
			r.kill()
			r.check(CheckOptions{Repair: true})
			r.open()
			expect(t, r.volume("57"), 0, distinct(0, 3))
			audit(t, r.Pool)
		})
	}
}

func TestRepairGivesUpNoPageOfTheCatalogThatCannotBeRead(t *testing.T) {
	r := crowdedRig(t, 10)
	r.loseCatalogPage(0)
	r.disk.Damage(pager.Names[pager.Catalog], r.meta().Pager.Offset(pager.Catalog, pager.RecordPages(0)[1]), fakedisk.Unreadable)
	r.kill()
	_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
	assert.Fails(t, err, core.ErrUnreadable)
}

// That is how an earlier format has them.
func TestVolumesMoveFromTheSuperblockThroughPowerCuts(t *testing.T) {
	for calls, done := 0, false; !done; calls += 3 {
		r := newRig(t, Options{}, func(r *rig) { r.limits.RecentVolumeBytes = 1 << 30 })
		write(t, r.create("v"), 0, distinct(0, 3))
		assert.Must(r.cloneMany(0, 300))
		want := r.Volumes()
		r.close()
		withUsualCatalog(r)
		r.disk.CrashAfter(calls)
		if p, err := openPool(r.disk, r.options, r.limits); err == nil {
			done = p.Close() == nil
		}
		r.powerCut()
		assert.True(t, "all volumes are as they were", slices.Equal(r.Volumes(), want))
		assert.True(t, "they are in the table", len(r.files.Super.Volumes) == 0)
	}
}

func TestStartLooksOnlyAtTheMapsOfShrunkVolumes(t *testing.T) {
	r := crowdedRig(t, 1)
	r.BeginShutdown() // so that the blocks stay
	assert.OK(t, r.volume("v").Resize(BlockSize))
	r.powerCut()
	assert.Equal(t, "blocks of the shrunk volume", r.volume("v").Info().MappedBlocks, 1)
	r.close()
	reads := 0
	r.on(fakedisk.Read, pager.Names[pager.Maps], func() error { reads++; return nil })
	r.open()
	assert.True(t, "no map is read", reads == 0 && r.meta().Pager.Peek(pager.Maps, uint64(r.volume("v").state().Root.Node)) == nil)
}

func TestVolumesCountAgainstTheMemory(t *testing.T) {
	live := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	measure := func(clones int) (taken, spare int64) {
		r := crowdedRig(t, clones)
		for _, info := range r.Volumes() {
			r.volume(info.Name)
		}
		taken, spare = live(), r.budget.Spare(r.meta())+int64(r.meta().Pager.Loaded())*pager.PageMemory
		r.kill()
		return taken - live(), spare
	}
	few, spareWithFew := measure(0)
	many, spareWithMany := measure(3072)
	if taken, charged := many-few, spareWithFew-spareWithMany; taken > charged {
		t.Errorf("the volumes take %d bytes, and are charged %d", taken, charged)
	}
}

func TestActivityKeepsAVolumeThatIsDroppedWhileItIsSummed(t *testing.T) {
	r := crowdedRig(t, 300)
	for i := range 300 {
		write(t, r.volume(fmt.Sprint(i)), 0, distinct(0, 1))
	}
	want, done := r.Stats().BlocksWritten, make(chan error)
	go func() {
		var err error
		for i := range 300 {
			err = cmp.Or(err, r.DeleteVolume(fmt.Sprint(i)))
		}
		done <- err
	}()
	for wrong := 0; ; {
		select {
		case err := <-done:
			assert.OK(t, err)
			assert.Equal(t, "wrong sums", wrong, 0)
			return
		default:
			if r.volumes.Activity().BlocksWritten != want {
				wrong++
			}
		}
	}
}
