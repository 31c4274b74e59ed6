package dedup

import (
	"cmp"
	"math"
	"slices"
	"syscall"
	"testing"

	"vhost-dedup/dedup/internal/ledger"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// lose leaves a block's record in the journal, and takes its data off the disk,
// as a power cut may.
func (r *rig) lose(v *Volume, l core.LBN) {
	assert.Must(r.files.Device.WriteAt(make([]byte, BlockSize), r.blockOf(v, l).Offset()))
}

func TestBadBlockNearACrashIsAnErrorAndHarmsNoOther(t *testing.T) {
	r := newRig(t, Options{})
	a, b := r.create("a"), r.create("b")
	write(t, a, 0, distinct(0, 1))
	write(t, b, 0, distinct(100, 50))
	assert.OK(t, r.ledger.Settle())
	write(t, a, 0, distinct(1, 1))
	write(t, b, 0, distinct(200, 50))
	r.dropWrites(files.SpareName) // its note would tell too
	assert.OK(t, b.Flush())
	r.disk.Rot("data", r.blockOf(a, 0).Offset())
	r.restart()
	expect(t, r.volume("b"), 0, distinct(200, 50))
	assert.Fails(t, readError(r.volume("a"), 0), ErrDamaged)
}

func TestWriteThatHadToWaitSurvivesAKill(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	write(t, r.volume("v"), 1000, distinct(1, 1))
	r.close()
	r.open()
	write(t, r.volume("v"), 1000, distinct(0, 1)) // its leaf is not in memory
	r.kill()
	r.open()
	expect(t, r.volume("v"), 1000, distinct(0, 1))
}

func TestMissingWriteIsUndoneAloneAndAloud(t *testing.T) {
	for _, pages := range []int{256, 2} {
		r := newRig(t, Options{})
		a, b := r.create("a"), r.create("b")
		write(t, a, 0, distinct(0, 2))
		write(t, a, 2, distinct(0, 1))
		write(t, b, 70, distinct(7, 1))
		assert.OK(t, r.ledger.Settle())

		write(t, a, 1, distinct(1000, 1)) // takes the ID of the block that it frees
		r.lose(a, 1)
		write(t, b, 70, distinct(1000, 1)) // shares what is lost, and frees an ID
		write(t, b, 0, distinct(200, 50))  // takes that ID
		write(t, b, 100, distinct(200, 50))
		r.kill()
		r.limits.Pages = pages
		r.open()
		for range 2 { // the second recovery must not put it back
			expect(t, r.volume("a"), 0, distinct(0, 2))
			expect(t, r.volume("b"), 0, distinct(200, 50))
			expect(t, r.volume("b"), 70, distinct(7, 1))
			expect(t, r.volume("b"), 100, distinct(200, 50))
			audit(t, r.Pool)
			r.powerCut()
		}
		assert.Equal(t, "warnings", r.logs.FilterField(zap.String("volume", "a")).FilterField(zap.Int64("first_offset", BlockSize)).Len(), 1)
	}
}

func TestWriteThatWasToRepairABlockIsUndoneWithTheRepair(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 2))
	assert.OK(t, r.ledger.Settle())
	r.disk.Rot("data", r.blockOf(v, 0).Offset())
	assert.Fails(t, readError(v, 0), ErrDamaged)
	write(t, v, 1, distinct(0, 1))
	r.lose(v, 1)
	r.kill()
	r.open()
	expect(t, r.volume("v"), 1, distinct(1, 1))
}

func TestVolumeIsNotPublishedAheadOfItsData(t *testing.T) {
	r := newRig(t, Options{})
	v := assert.Must(r.StageVolume("v", 1<<20))
	write(t, v, 0, distinct(0, 1))
	r.on(fakedisk.Sync, "data", func() error {
		r.lose(v, 0)
		return fakedisk.ErrCrashed
	})
	assert.Fails(t, v.Publish(), fakedisk.ErrCrashed)
	r.disk.SetHook(nil)
	r.kill()
	r.open()
	assert.Equal(t, "volumes", len(r.Volumes()), 0)
}

func TestRecoveryDecidesNothingWhileTheDataCannotBeRead(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(1, 1))
	assert.OK(t, r.ledger.Settle())
	write(t, v, 0, distinct(2, 1))
	r.lose(v, 0)
	r.kill()
	failReads := func(from, to int) {
		reads := 0
		r.on(fakedisk.Read, "data", func() error {
			if reads++; reads >= from && reads <= to {
				return syscall.EIO
			}
			return nil
		})
	}
	failReads(labelReads+1, math.MaxInt)
	_, err := openPool(r.disk, Options{}, r.limits)
	assert.Fails(t, err, ErrRecoveryBlocked)
	failReads(labelReads+1, math.MaxInt)
	_, err = checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
	assert.Fails(t, err, ErrRecoveryBlocked)
	r.disk.SetHook(nil)
	r.open()
	expect(t, r.volume("v"), 0, distinct(1, 1))

	// A sector that stays bad is given up by a repair, which says so.
	write(t, r.volume("v"), 0, distinct(3, 1))
	r.lose(r.volume("v"), 0)
	r.kill()
	failReads(labelReads+1, labelReads+2)
	assert.Equal(t, "damaged ranges", len(r.check(CheckOptions{Repair: true}).Damaged), 1)
}

func TestDroppedPageIsAnErrorNotAnotherVolumesData(t *testing.T) {
	for _, dropped := range [][]string{
		{"maps", "tables.parity"}, {"blocks"}, {"locations"}, {"directory", "directory.copy"}, {"maps", "directory", "directory.copy"}, {"blocks", "locations"},
	} {
		r := newRig(t, Options{}, inFormerTables)
		a, b := r.create("a"), r.create("b")
		// Each round leaves the ID and the place of a's block to b.
		for round := range 3 {
			if round == 2 {
				r.disk.SetDrop(func(name string) bool { return slices.Contains(dropped, name) })
			}
			write(t, a, 1, distinct(round, 1))
			write(t, a, 0, distinct(round, 1))
			assert.OK(t, r.ledger.Settle())
			write(t, b, int64(round)*1000, distinct(1000*(round+1), 600))
			assert.OK(t, r.ledger.Checkpoint())
		}
		r.disk.SetDrop(nil)
		r.powerCut()
		assert.Fails(t, readError(r.volume("a"), 0), ErrMetadataDamaged)

		r.kill()
		report := r.check(CheckOptions{Repair: true})
		r.open()
		// Of one table, only the maps cannot be derived.
		if len(dropped) == 1 || dropped[0] == "directory" {
			assert.True(t, "nothing is lost with "+dropped[0], report.Clean())
			expect(t, r.volume("a"), 0, distinct(2, 1))
		} else {
			assert.Fails(t, readError(r.volume("a"), 0), ErrDamaged)
		}
		audit(t, r.Pool)
	}
}

func TestOldSuperblocksDoNotRollThePoolBack(t *testing.T) {
	r := newRig(t, Options{Adopt: true})
	v := r.create("v")
	r.dropWrites(append(superblock.Names[:], files.SpareName)...) // its note would tell too
	for i := int64(0); r.meta().Journal.Head < journal.Position(2*r.limits.journalSize); i++ {
		write(t, v, i%100, distinct(int(i), 50))
	}
	assert.OK(t, v.Flush())
	r.disk.SetDrop(nil)
	r.kill()
	_, err := openPool(r.disk, Options{}, r.limits)
	assert.Fails(t, err, ErrDataMismatch)
	_, err = openPool(r.disk, r.options, r.limits)
	assert.Fails(t, err, journal.ErrGap)
}

// The deletion was one step while the maps were shared. After the repair has
// given up the clone's root, the same record could touch every leaf.
func TestRepairReplaysADeletionThatALostMapMadeLarge(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits = limitsFor(MinMemory, 0); r.limits.executor = new(manual) })
	write(t, r.create("bystander"), 0, distinct(77, 4))
	assert.Must(scatter(assert.Must(r.CreateVolume("a", 1<<40)), 8000))
	b := assert.Must(r.Clone("a", "b"))
	write(t, b, 600<<30/BlockSize, distinct(1, 1))
	r.meta().Maps.Displaced = true // or the repair would find the root's other children again
	assert.OK(t, r.ledger.Checkpoint())
	root := r.node(b)
	assert.OK(t, cmp.Or(r.DeleteVolume("a"), r.ledger.Settle()))
	r.losePage(pager.Maps, root)
	r.rotPage(pager.Runs, root/pager.GroupPages)
	r.kill()
	report := r.check(CheckOptions{Repair: true})
	assert.Equal(t, "problems and damaged ranges", [...]int{len(report.Problems), len(report.Damaged)}, [...]int{0, 1})
	r.open()
	expect(t, r.volume("bystander"), 0, distinct(77, 4))
	assert.OK(t, r.DeleteVolume("lost-and-found"))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 4)
	audit(t, r.Pool)
}

func TestInterruptedRepairCanBeFinished(t *testing.T) {
	for crashAfter, crashed := 0, true; crashed; crashAfter += 7 {
		r, _ := damageable(t, withFormerIDs(1000))
		r.losePage(pager.Maps, r.node(r.volume("b"), 0, 0, 1))
		r.rotPage(pager.Locations, 0)
		r.rotPage(pager.Entries, 9)
		r.kill()
		r.limits.Pages = 4
		r.disk.CrashAfter(crashAfter)
		_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
		crashed = err != nil
		r.disk.Restart(true)
		assert.Equal(t, "problems", len(r.check(CheckOptions{Repair: true}).Problems), 0)
		r.open()
		expect(t, r.volume("a"), 0, distinct(0, maps.Ways))
		expect(t, r.volume("a"), 5000, append(distinct(600, 2), distinct(9000, 2)...))
		r.kill()
	}
}

// A record of format 1 does not say what content it shares.
func TestRepairDoesNotTakeARenamedBlockForOneThatWasLost(t *testing.T) {
	r := newRig(t, Options{}, inFormerTables)
	lost, y, z := r.create("lost"), r.create("y"), r.create("z")
	write(t, lost, 0, distinct(0, 2*blocks.FormerPerPage))
	assert.OK(t, r.ledger.Checkpoint())
	shared, freed := r.stored(lost, 0).ID, r.stored(lost, 200)
	r.losePage(pager.Maps, r.node(lost, 0, 0, 0))
	r.rotPage(pager.Blocks, uint64(shared)/blocks.FormerPerPage)
	discard(t, lost, 200, 1)
	assert.OK(t, r.ledger.Update(func(*ledger.Tx) error {
		return r.meta().Commit(&journal.Record{Kind: journal.Store, Volume: y.inner.ID, Block: freed.ID, Location: freed.Location, Fingerprint: freed.Fingerprint})
	}))
	assert.OK(t, r.ledger.Update(func(*ledger.Tx) error {
		return r.meta().Commit(&journal.Record{Kind: journal.Share, Volume: z.inner.ID, Block: shared})
	}))
	assert.OK(t, r.ledger.Settle())
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("z"), 0), ErrDamaged)
}

func TestLabelThatAKillLeftUnsyncedSurvivesAPowerCut(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	// dieOpening ends at the label's write, or at the sync after it.
	dieOpening := func(at fakedisk.Call) {
		writing := false
		r.disk.SetHook(func(call fakedisk.Call, name string) error {
			if writing = writing || name == "data" && call == fakedisk.Write; writing && call == at {
				return fakedisk.ErrCrashed
			}
			return nil
		})
		_, err := openPool(r.disk, r.options, r.limits)
		assert.Fails(t, err, fakedisk.ErrCrashed)
		r.disk.SetHook(nil)
	}
	for range 20 { // a cut may spare it
		r.close()
		dieOpening(fakedisk.Sync)
		dieOpening(fakedisk.Write)
		r.powerCut()
	}
	expect(t, r.volume("v"), 0, distinct(0, 1))
}
