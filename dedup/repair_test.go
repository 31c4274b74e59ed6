package dedup

import (
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// unbound are Remotes that need no pool.
type unbound struct{ Remotes }

func (unbound) Bind(*Pool) {}

func TestTwoLostPagesOfEntriesAreFoundInTheData(t *testing.T) {
	r := newRig(t, Options{Compress: true})
	v := r.create("v")
	want := append(noise(0, 400, 500), noise(400, 400, BlockSize)...)
	assert.Must(v.WriteCompact(want, 0))
	discard(t, v, 200, 5) // so some entries have no counterpart
	clear(want[200*BlockSize : 205*BlockSize])
	assert.OK(t, r.ledger.Checkpoint())
	page := uint64(r.stored(v, 199).ID) / blocks.PerPage
	r.rotPage(pager.Entries, page)
	r.rotPage(pager.Entries, page+4)
	r.kill()
	assert.True(t, "a check names the blocks", len(r.check(CheckOptions{}).Damaged) > 0)
	assert.True(t, "a repair loses none", r.check(CheckOptions{Repair: true}).Clean())
	r.open()
	expect(t, r.volume("v"), 0, want)
	audit(t, r.Pool)
}

func TestRepairKeepsWhatLayBelowALostNode(t *testing.T) {
	const n = 2*maps.Ways + 10
	for level, path := range [][]uint64{{0, 0, 0}, {0, 0}, {0}} {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, n))
		assert.OK(t, r.ledger.Checkpoint())
		r.losePage(pager.Maps, r.node(v, path...))
		r.kill()
		kept, lost := []int{maps.Ways, n, n}[level], []int64{maps.Ways * BlockSize, maps.Ways * maps.Ways * BlockSize, 1 << 30}[level]
		for range 2 { // the second has nothing more to do
			expectRanges(t, r.check(CheckOptions{Repair: true}), DamagedRange{Volume: "v", Length: lost})
		}
		r.open()
		assert.Fails(t, readError(r.volume("v"), 0), ErrDamaged)
		assert.True(t, "nodes count as displaced", r.meta().Maps.Displaced)
		found := r.volume("lost-and-found")
		expect(t, found, 0, distinct(0, kept))
		assert.Equal(t, "volumes, and its size", [...]int64{int64(len(r.Volumes())), found.Info().Size}, [...]int64{2, int64(kept) * BlockSize})
		audit(t, r.Pool)
	}
}

// pushedRig has "v", which was pushed and then written to at one block, and a snapshot and a clone from between.
func pushedRig(t *testing.T) (*rig, *fakeRemote) {
	remote := newFakeRemote(distinct(0, 2*maps.Ways+10), 1<<30)
	r := newRig(t, Options{Remotes: remote})
	v := r.create("v")
	write(t, v, 0, remote.content)
	push(t, v, "remote")
	assert.Must(r.Snapshot("v", "snapshot"))
	assert.Must(r.Clone("v", "clone"))
	write(t, v, 3, distinct(9000, 1))
	assert.OK(t, r.ledger.Checkpoint())
	return r, remote
}

func (r *rig) expectPushed(remote *fakeRemote) {
	r.t.Helper()
	r.open()
	expect(r.t, r.volume("snapshot"), 0, remote.content)
	expect(r.t, r.volume("clone"), 0, append(remote.content, make([]byte, BlockSize)...))
	expect(r.t, r.volume("v"), 3, append(distinct(9000, 1), remote.content[4*BlockSize:]...))
	assert.OK(r.t, r.DeleteVolume("clone"))
	audit(r.t, r.Pool)
}

func TestRepairTakesWhatIsLostFromTheBackup(t *testing.T) {
	for name, lose := range map[string]func(r *rig){
		"upper node": func(r *rig) { r.losePage(pager.Maps, r.node(r.volume("clone"), 0)) },
		"node":       func(r *rig) { r.losePage(pager.Maps, r.node(r.volume("clone"), 0, 0)) },
		"leaf":       func(r *rig) { r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0, 1)) },
		"entries":    func(r *rig) { r.losePage(pager.Entries, 3) },
		"data":       func(r *rig) { r.rotBlock(r.volume("v"), 7) },
	} {
		t.Run(name, func(t *testing.T) {
			r, remote := pushedRig(t)
			lose(r)
			r.kill()
			report := r.check(CheckOptions{Repair: true, Data: true, Backups: unbound{remote}})
			assert.True(t, "nothing is lost, and the report says why", report.Clean() && strings.Contains(strings.Join(report.Repaired, ""), "from the backup"))
			r.expectPushed(remote)
			assert.Equal(t, "volumes and blocks", [...]int64{int64(r.entries()), r.Stats().PhysicalBlocks}, [...]int64{3, 2*maps.Ways + 11})
		})
	}
}

func TestLaterRepairHasTheBackupThatTheFirstCouldNotReach(t *testing.T) {
	r, remote := pushedRig(t)
	r.losePage(pager.Maps, r.node(r.volume("clone"), 0))
	r.kill()
	repair := func() CheckReport { return r.check(CheckOptions{Repair: true, Backups: unbound{remote}}) }
	remote.down = true
	report := repair()
	assert.True(t, "it says why", len(report.Damaged) == 2 && len(report.Problems) == 1 && strings.Contains(report.Problems[0], errDown.Error()))
	r.open()
	r.close()
	remote.down, remote.damaged = false, 1<<20
	expectRanges(t, repair(), DamagedRange{Volume: "snapshot", Offset: 1 << 20, Length: 1 << 20}, DamagedRange{Volume: "clone", Offset: 1 << 20, Length: 1 << 20})
	remote.damaged = 0
	assert.True(t, "nothing is lost", repair().Clean())
	r.expectPushed(remote)
}

func TestWriteBelowALostNodeKeepsTheBackupForTheRest(t *testing.T) {
	const at = maps.Ways + 5
	for _, path := range [][]uint64{{}, {0}, {0, 0}, {0, 0, 1}} {
		for _, replayed := range []bool{true, false} {
			r, remote := pushedRig(t)
			r.losePage(pager.Maps, r.node(r.volume("clone"), path...))
			if !replayed {
				r.kill()
				r.check(CheckOptions{Repair: true})
				r.open()
			}
			write(t, r.volume("clone"), at, distinct(8000, 1))
			assert.Must(r.Snapshot("clone", "later"))
			discard(t, r.volume("clone"), at+1, 1)
			r.kill()
			assert.True(t, "nothing is lost", r.check(CheckOptions{Repair: true, Backups: unbound{remote}}).Clean())
			r.open()
			want := slices.Concat(remote.content, make([]byte, BlockSize))
			copy(want[at*BlockSize:], distinct(8000, 1))
			expect(t, r.volume("later"), 0, want)
			clear(want[(at+1)*BlockSize:][:BlockSize])
			expect(t, r.volume("clone"), 0, want)
			audit(t, r.Pool)
		}
	}
}

// Its markers lie where the base has some, and stand for other content.
func TestOtherLossAtTheSameOffsetGetsNothingOfTheBackup(t *testing.T) {
	own := func(r *rig) { r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0, 0)) }
	shared := func(r *rig) { r.losePage(pager.Maps, r.node(r.volume("clone"), 0, 0, 0)) }
	inJournal := func(r *rig) {
		write(r.t, r.volume("v"), 3, distinct(9001, 1))
		assert.OK(r.t, r.ledger.Flush())
		r.wipeIntentLog()
		r.damageBothCopies(r.meta().Journal.Records-1, fakedisk.Flipped)
	}
	for _, losses := range [][]func(*rig){{own, shared}, {shared, own}, {inJournal, shared}, {shared, inJournal}} {
		r, remote := pushedRig(t)
		for _, lose := range losses {
			lose(r)
			r.kill()
			r.check(CheckOptions{Repair: true})
			r.open()
			r.meta().Maps.Displaced = false // which alone would keep the backup away
			assert.OK(t, r.ledger.Checkpoint())
		}
		r.kill()
		r.check(CheckOptions{Repair: true, Backups: unbound{remote}})
		r.open()
		assert.Fails(t, readError(r.volume("v"), 3), ErrDamaged)
		expect(t, r.volume("clone"), 0, remote.content)
	}
}

func TestCheckSaysWhoseBaseIsWrong(t *testing.T) {
	r, _ := pushedRig(t)
	base := r.meta().Catalog.Get(r.volume("v").state().Base)
	r.meta().Catalog.Change(base, func() { base.Root.Mapped++ })
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	assert.True(t, "it names the volume", strings.HasPrefix(r.check(CheckOptions{}).Problems[0], `the base of volume "v": `))
}

func TestRepairTakesNoOlderContentFromTheBackup(t *testing.T) {
	r, remote := pushedRig(t)
	r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0, 0))
	r.losePage(pager.Maps, r.node(r.volume("clone"), 0, 0, 0))
	r.kill()
	expectRanges(t, r.check(CheckOptions{Repair: true, Backups: unbound{remote}}), DamagedRange{Volume: "v", Length: maps.Ways * BlockSize})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 3), ErrDamaged)
	expect(t, r.volume("clone"), 0, remote.content)
	expect(t, r.volume("lost-and-found"), 0, distinct(9000, 1))
}

func TestLostNodeGetsBackTheChildrenWhosePlaceIsCertain(t *testing.T) {
	r, remote := pushedRig(t)
	r.losePage(pager.Maps, r.node(r.volume("v")))
	r.kill()
	assert.True(t, "a root with one child loses nothing", r.check(CheckOptions{Repair: true}).Clean())
	r.open()
	r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0))
	r.kill()
	const leaf = maps.Ways * BlockSize
	expectRanges(t, r.check(CheckOptions{Repair: true}), DamagedRange{Volume: "v", Length: leaf}, DamagedRange{Volume: "v", Offset: 3 * leaf, Length: (maps.Ways - 3) * leaf})
	r.open()
	expect(t, r.volume("v"), maps.Ways, remote.content[leaf:])
	expect(t, r.volume("lost-and-found"), 3, distinct(9000, 1))
	audit(t, r.Pool)
}

func TestLostNodeGetsNoChildForACountThatIsTooHigh(t *testing.T) {
	r, _ := pushedRig(t)
	r.tamper(pager.NodeRefs, 0, r.node(r.volume("clone"), 0, 0, 0), func(w uint64) uint64 { return w + 1 })
	r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0))
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 3), ErrDamaged)
}

func TestLostNodeGetsNoChildOnceNodesAreDisplaced(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 7*maps.Ways, distinct(0, 1))
	assert.Must(r.Clone("v", "clone"))
	write(t, r.volume("clone"), 0, distinct(1, 1))
	r.meta().Maps.Displaced = true
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, r.node(r.volume("v"), 0, 0))
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 7*maps.Ways), ErrDamaged)
}

func TestRepairTakesNoZerosFromBeyondTheEndOfAShrunkBackup(t *testing.T) {
	remote := newFakeRemote(distinct(0, 5), 5*BlockSize)
	r := newRig(t, Options{Remotes: remote})
	v := r.create("v")
	write(t, v, 0, distinct(0, 10))
	large := assert.Must(r.Clone("v", "large"))
	state := v.state()
	r.meta().Catalog.Change(state, func() { state.Size, state.Shrunk = remote.size, true }) // and its blocks are yet to be freed
	push(t, v, "remote")
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, r.node(large, 0, 0, 0))
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.check(CheckOptions{Repair: true, Backups: unbound{remote}})
	r.open()
	assert.Fails(t, readError(r.volume("large"), 7), ErrDamaged)
}

func TestInterruptedRestoreCanBeFinished(t *testing.T) {
	origin, remote := pushedRig(t)
	origin.losePage(pager.Maps, origin.node(origin.volume("clone"), 0, 0))
	origin.kill()
	for calls, crashed := 0, true; crashed; calls += 30 + calls/2 {
		r := origin.cloneRig(t, origin.disk)
		r.limits.Pages = 16
		r.disk.CrashAfter(calls)
		_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true, Backups: unbound{remote}}, r.limits)
		crashed = err != nil
		r.disk.Restart(true)
		r.limits.Pages = origin.limits.Pages
		assert.True(t, "the next repair loses nothing", r.check(CheckOptions{Repair: true, Backups: unbound{remote}}).Clean())
		r.expectPushed(remote)
		r.kill()
	}
}

func TestAdoptionServesNoCountsOfAnInterruptedRepair(t *testing.T) {
	origin := newRig(t, Options{})
	write(t, origin.create("v"), 0, distinct(0, 10))
	assert.OK(t, origin.ledger.Checkpoint())
	origin.losePage(pager.Maps, origin.node(origin.volume("v"), 0, 0, 0))
	origin.kill()
	refused := 0
	for calls, crashed := 0, true; crashed; calls += 15 {
		r := origin.cloneRig(t, origin.disk)
		small := r.limits
		small.Pages = 4
		r.disk.CrashAfter(calls)
		_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, small)
		crashed = err != nil
		r.disk.Restart(true)
		if p, err := openPool(r.disk.Clone(), r.options, r.cloneRig(t, r.disk).limits); err == nil {
			assert.OK(t, p.release())
			continue
		}
		refused++
		adopt := r.options
		adopt.Adopt = true
		_, err = openPool(r.disk, adopt, r.cloneRig(t, r.disk).limits)
		assert.Fails(t, err, ErrDamaged)
		assert.True(t, "a check finds that", len(r.check(CheckOptions{}).Problems) > 0)
		r.check(CheckOptions{Repair: true})
		r.open()
		expect(t, r.volume("lost-and-found"), 0, distinct(0, 10))
		audit(t, r.Pool)
	}
	assert.True(t, "some repairs ended while they counted", refused > 0)
}
