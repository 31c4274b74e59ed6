package dedup

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func (r *rig) damageBothCopies(at journal.Position, harm fakedisk.Harm) {
	r.disk.Damage(files.JournalName, int64(at)%r.limits.journalSize, harm)
	r.disk.Damage(files.SpareName, int64(at)%r.limits.journalSize, harm)
}

func named(damaged []DamagedRange, volume string, offset int64) bool {
	return slices.ContainsFunc(damaged, func(r DamagedRange) bool {
		return r.Volume == volume && r.Offset <= offset && offset < r.Offset+r.Length
	})
}

// expectCurrentOrNamed returns how many blocks fail to read.
func (r *rig) expectCurrentOrNamed(report CheckReport, want []run) (lost int) {
	r.t.Helper()
	for _, w := range want {
		for i, block := range slices.Collect(slices.Chunk(w.data, BlockSize)) {
			if l := w.block + int64(i); named(report.Damaged, w.volume, l*BlockSize) {
				assert.Fails(r.t, readError(r.volume(w.volume), l), ErrDamaged)
				lost++
			} else {
				expect(r.t, r.volume(w.volume), l, block)
			}
		}
	}
	audit(r.t, r.Pool)
	return lost
}

// busyJournal has records of most kinds, over more pages than the note tells of. It is killed.
func busyJournal(t *testing.T) (_ *rig, want []run, _ journal.Marks) {
	const n = 200
	r := newRig(t, Options{Compress: true})
	v, back := r.create("v"), r.create("back")
	write(t, v, 0, distinct(1000, n))
	write(t, back, 0, distinct(2000, 3))
	write(t, r.create("idle"), 0, distinct(3000, 3))
	assert.OK(t, r.ledger.Checkpoint())
	for round, first := range []int{4000, 0} {
		for i := range n {
			write(t, v, int64(i), distinct(first+i, 1))
		}
		if round == 0 {
			replaced := assert.Must(back.Rollback(assert.Must(r.Snapshot("v", "first"))))
			assert.OK(t, cmp.Or(replaced.Abandon(), r.volume("first").Rename("snapshot"), v.Resize(2<<30)))
			assert.Must(r.Compact(t.Context(), "idle", nil))
		}
	}
	write(t, v, 1<<18, distinct(3000, 3))
	discard(t, v, n-5, 5)
	assert.OK(t, r.ledger.Flush())
	marks := r.meta().Journal.Marks
	r.wipeIntentLog()
	r.kill()
	return r, []run{
		{"v", 0, append(distinct(0, n-5), make([]byte, 5*BlockSize)...)}, {"v", 1 << 18, distinct(3000, 3)},
		{"snapshot", 0, distinct(4000, n)}, {"back", 0, distinct(4000, n)}, {"idle", 0, distinct(3000, 3)},
	}, marks
}

func TestPageLostInBothCopiesCostsItsOwnWritesAndNamesThem(t *testing.T) {
	origin, want, marks := busyJournal(t)
	assert.True(t, "the journal is long", marks.Records-marks.Tail > 8*BlockSize)
	total := 0
	for at := marks.Tail; at < marks.Records; at = (at/BlockSize + 1) * BlockSize {
		t.Run(fmt.Sprint(at), func(t *testing.T) {
			r := origin.cloneRig(t, origin.disk)
			r.damageBothCopies(at, fakedisk.Zeroed)
			_, err := openPool(r.disk, r.options, r.limits)
			assert.Fails(t, err, journal.ErrGap)
			report := r.check(CheckOptions{Repair: true})
			assert.Equal(t, "problems, and losses without a range", fmt.Sprint(report.Problems, report.Lost), "[] []")
			r.open()
			lost := r.expectCurrentOrNamed(report, want)
			assert.True(t, "a page has 52 such writes, and two volumes may share them", lost <= 2*53 && !named(report.Damaged, "idle", 0))
			total += lost
		})
	}
	assert.True(t, "writes were lost", total > 0)
}

func TestSummaryOfTheLastWritesOutlastsARestart(t *testing.T) {
	origin, want, marks := busyJournal(t)
	origin.open()
	origin.kill()
	origin.damageBothCopies(marks.Records-BlockSize, fakedisk.Zeroed)
	report := origin.check(CheckOptions{Repair: true})
	origin.open()
	assert.True(t, "a few blocks are lost", len(report.Lost) == 0 && origin.expectCurrentOrNamed(report, want) > 0)
}

func TestRepairTakesNoSummaryThatAnEarlierRunHasLeft(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	other := r.create("other")
	assert.OK(t, r.ledger.Checkpoint())
	torn := r.meta().Journal.Tail
	for i := range 300 {
		write(t, other, int64(i), distinct(1000+i, 1))
	}
	r.wipeIntentLog()
	r.kill()
	r.damageBothCopies(torn, fakedisk.Zeroed) // as a power cut may, since none of it was flushed

	r.open()
	write(t, r.volume("v"), 0, distinct(1, 1))
	assert.OK(t, r.ledger.Flush())
	r.wipeIntentLog()
	r.kill()
	r.damageBothCopies(torn, fakedisk.Zeroed)
	r.disk.Damage(files.SpareName, r.limits.journalSize+100, fakedisk.Flipped) // the note's summary
	report := r.check(CheckOptions{Repair: true})
	r.open()
	assert.Equal(t, "blocks that are named as lost", r.expectCurrentOrNamed(report, []run{{"v", 0, distinct(1, 1)}}), 1)
}

// loseRun takes the summary of a page with it.
func (r *rig) loseRun(at journal.Position) {
	for page := range journal.Position(5) {
		r.damageBothCopies(at+page*BlockSize, fakedisk.Zeroed)
	}
}

func TestGapWithoutASummaryMakesErrorsOfAllThatMayHaveChanged(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 3))
	assert.Must(r.Snapshot("v", "snapshot"))
	assert.Must(r.Copy(Copy{Source: "v", Name: strings.Repeat("p", 64), Private: true}))
	imported := assert.Must(r.StageVolume("imported", 1<<20))
	assert.OK(t, r.ledger.Checkpoint())
	for i := range 700 {
		write(t, v, 9, distinct(1000+i, 1))
	}
	r.create("later")
	assert.OK(t, cmp.Or(imported.Publish(), r.ledger.Flush()))
	r.loseRun(r.meta().Journal.Tail)
	r.kill()
	report := r.check(CheckOptions{Repair: true})
	expectRanges(t, report, DamagedRange{Volume: "v", Length: 1 << 30}, DamagedRange{Volume: strings.Repeat("p", 64), Length: 1 << 30})
	for _, name := range []string{`"v.before-gap"`, `"later"`, `"imported"`} {
		assert.True(t, name+" is named", strings.Contains(strings.Join(report.Lost, "\n"), name))
	}
	r.open()
	expect(t, r.volume("snapshot"), 0, distinct(0, 3))
	assert.Fails(t, readError(r.volume("v"), 0), ErrDamaged)
	assert.True(t, "a private volume's snapshot is private", r.volume(strings.Repeat("p", 53)+".before-gap").Info().Private)
	assert.OK(t, assert.Must(r.volume("v").Rollback(r.volume("v.before-gap"))).Abandon())
	expect(t, r.volume("v"), 0, distinct(0, 3))
	audit(t, r.Pool)
}

func TestRepairOfAGapCanBeInterrupted(t *testing.T) {
	origin, want, marks := busyJournal(t)
	for name, lose := range map[string]func(*rig){
		"page": func(r *rig) { r.damageBothCopies(marks.Tail+2*BlockSize, fakedisk.Flipped) },
		"run":  func(r *rig) { r.loseRun(marks.Tail) },
	} {
		var first []DamagedRange
		for calls, crashed := 0, true; crashed; calls += 5 + calls/4 {
			r := origin.cloneRig(t, origin.disk)
			r.limits.Pages = 8
			lose(r)
			r.disk.CrashAfter(calls)
			_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
			crashed = err != nil
			r.disk.Restart(true)
			report := r.check(CheckOptions{Repair: true})
			if calls == 0 {
				first = report.Damaged
			}
			expectRanges(t, report, first...)
			if r.open(); name == "page" {
				r.expectCurrentOrNamed(report, want)
			} else {
				assert.Equal(t, "volumes, and one snapshot of each", len(r.Volumes()), 6)
			}
			r.kill()
		}
	}
}

func TestSummaryStandsForNoPageThatMayYetBeRead(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	assert.OK(t, r.ledger.Checkpoint())
	j := r.meta().Journal
	far := j.Tail + journal.Position(r.limits.journalSize/8) + 3*BlockSize // beyond any frame that begins at the first gap
	for i := 0; j.Records < far+2*BlockSize; i++ {
		write(t, v, int64(i), distinct(i, 1))
	}
	assert.OK(t, r.ledger.Flush())
	r.wipeIntentLog()
	r.damageBothCopies(j.Tail+BlockSize, fakedisk.Zeroed)
	r.damageBothCopies(far, fakedisk.Unreadable)
	r.kill()
	_, err := checkPool(t.Context(), r.disk, CheckOptions{Repair: true}, r.limits)
	assert.Fails(t, err, core.ErrUnreadable)
}
