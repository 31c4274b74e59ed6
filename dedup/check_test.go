package dedup

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

// damageable is a pool with two volumes that share a map, and a journal that
// goes on from its checkpoint.
func damageable(t *testing.T) (*rig, *Volume) {
	t.Helper()
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 0, distinct(0, 1200))
	must(r.Clone("a", "b"))
	must(r.Clone("a", "gone"))
	ok(t, r.checkpointIf(always))
	write(t, v, 5000, distinct(600, 2))
	write(t, v, 5002, distinct(9000, 2))
	ok(t, errors.Join(r.DeleteVolume("gone"), r.settle()))
	return r, v
}

func (r *rig) rotPage(t tableID, n uint64) {
	r.disk.Rot(tableNames[t], r.pager.tables[t].offset(n)+200)
}

func TestCheckPassesASoundPool(t *testing.T) {
	r, _ := damageable(t)
	r.kill()
	var done, total int64
	report := r.check(CheckOptions{Data: true, Progress: func(d, t int64) { done, total = d, t }})
	equal(t, "clean", report.Clean() && len(report.Repaired) == 0, true)
	equal(t, "blocks", report.Blocks, 1202)
	equal(t, "progress ends at its total", done == total && total > 0, true)
}

func TestCheckNamesDamagedData(t *testing.T) {
	r, v := damageable(t)
	r.disk.Rot("data", r.blockOf(v, 600).offset())
	r.disk.Rot("data", r.blockOf(v, 601).offset())
	r.kill()
	equal(t, "clean without reading the data", r.check(CheckOptions{}).Clean(), true)
	want := []DamagedRange{{"a", 600 * BlockSize, 2 * BlockSize}, {"a", 5000 * BlockSize, 2 * BlockSize}, {"b", 600 * BlockSize, 2 * BlockSize}}
	if got := r.check(CheckOptions{Data: true}).Damaged; !slices.Equal(got, want) {
		t.Fatalf("damaged ranges are %v, want %v", got, want)
	}
	r.open()
	write(t, r.volume("a"), 9000, distinct(600, 2))
	r.close()
	equal(t, "clean after the content is written again", r.check(CheckOptions{Data: true}).Clean(), true)
}

func TestRepairRebuildsWhatCanBeDerived(t *testing.T) {
	for name, damage := range map[string]func(*rig){
		"block table": func(r *rig) { r.rotPage(tableBlocks, 5) },
		"space map":   func(r *rig) { r.rotPage(tableSpace, 0) },
		"node table":  func(r *rig) { r.rotPage(tableNodeRefs, 0) },
		"reference count": func(r *rig) {
			ok(t, errors.Join(r.blocks.retain(firstDataBlock+3), r.checkpointIf(always)))
		},
		"leaked node": func(r *rig) {
			_, _, err := r.nodes.allocate()
			ok(t, errors.Join(err, r.checkpointIf(always)))
		},
		"mapped count": func(r *rig) {
			r.volume("b").state.Root.Mapped++
			ok(t, r.checkpointIf(always))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, _ := damageable(t)
			damage(r)
			r.kill()
			equal(t, "clean before", r.check(CheckOptions{}).Clean(), false)
			report := r.check(CheckOptions{Repair: true})
			equal(t, "repaired", report.Clean() && len(report.Repaired) > 0, true)
			equal(t, "clean after", r.check(CheckOptions{Data: true}).Clean(), true)
			r.open()
			expect(t, r.volume("b"), 0, distinct(0, 1200))
			expect(t, r.volume("a"), 5000, append(distinct(600, 2), distinct(9000, 2)...))
		})
	}
}

func TestLostMapPageReadsAsErrorsNotZeros(t *testing.T) {
	r, _ := damageable(t)
	node := r.volume("b").state.Root.Node
	for _, i := range []uint64{0, 0, 1} {
		node = must(r.pager.get(tableMaps, uint64(node))).child(i).Node
	}
	r.rotPage(tableMaps, uint64(node))
	r.kill()
	want := []DamagedRange{{"a", pageWords * BlockSize, pageWords * BlockSize}, {"b", pageWords * BlockSize, pageWords * BlockSize}}
	if report := r.check(CheckOptions{Repair: true}); !slices.Equal(report.Damaged, want) || len(report.Problems) > 0 {
		t.Fatalf("report is %+v, want damage %v", report, want)
	}

	r.open()
	a := r.volume("a")
	expect(t, a, 0, distinct(0, pageWords))
	expect(t, a, 5000, distinct(600, 2))
	write(t, a, 700, distinct(1, 1))
	expect(t, a, 700, distinct(1, 1))
	fails(t, readError(a, 701), ErrDamaged)
	discard(t, a, pageWords, pageWords)
	ok(t, r.DeleteVolume("b"))
	r.close()
	equal(t, "clean", r.check(CheckOptions{Data: true}).Clean(), true)
}

func TestDamagedJournalIsNotMistakenForATornEnd(t *testing.T) {
	r, _ := damageable(t)
	r.disk.Rot(journalName, int64(r.journal.tail)+frameHeaderSize+4)
	r.kill()
	_, err := openPool(r.disk, Options{}, r.limits)
	fails(t, err, errJournalGap)
	equal(t, "clean", r.check(CheckOptions{}).Clean(), false)
	equal(t, "repairs", len(r.check(CheckOptions{Repair: true}).Repaired), 1)
	r.open()
	expect(t, r.volume("a"), 0, distinct(0, 1200))
}

func TestEitherSuperblockSuffices(t *testing.T) {
	r, _ := damageable(t)
	for _, name := range superNames {
		for _, off := range []int64{17, 300} {
			r.kill()
			r.disk.Rot(name, off)
			r.open()
			expect(t, r.volume("a"), 5002, distinct(9000, 2))
		}
	}
	equal(t, "warnings", r.logged("superblock"), 4)
}

func TestUnknownFormatIsRefusedUntouched(t *testing.T) {
	for _, field := range []int{16, 20} {
		r, _ := damageable(t)
		r.kill()
		file, header := must(r.disk.Open(superNames[1], false)), make([]byte, superHeaderSize)
		must(file.ReadAt(header, 0))
		header[field] = 2
		le.PutUint32(header[32:], checksum(0, header[:32]))
		must(file.WriteAt(header, 0))

		r.disk.CrashAfter(1)
		_, err := openPool(r.disk, Options{Create: true, Force: true}, r.limits)
		fails(t, err, errUnknownFormat)
		equal(t, "the error has a remedy", strings.Contains(err.Error(), "upgrade"), true)
		equal(t, "nothing was written", r.disk.Disarm(), true)
	}
}

func TestJournalRepairFindsBlocksThatWereReused(t *testing.T) {
	for crashAfter := 0; ; crashAfter++ {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, 2*extentBlocks))
		ok(t, r.checkpointIf(always))
		discard(t, v, 0, 2*extentBlocks)
		ok(t, r.settle())
		r.returnSpace(true)
		r.disk.Rot(journalName, int64(r.journal.tail)+4)
		r.kill()

		// However early a repair is interrupted, the pool must not open unchecked.
		r.disk.CrashAfter(crashAfter)
		p, from, err := loadPool(r.disk, Options{}, r.limits)
		if err == nil {
			_, err = p.check(t.Context(), from, CheckOptions{Repair: true})
			_ = p.release()
		}
		r.kill()
		if r.Pool, _ = openPool(r.disk, Options{}, r.limits); r.Pool == nil {
			equal(t, "damaged ranges", len(r.check(CheckOptions{Repair: true}).Damaged), 1)
			r.open()
		}
		restored := r.create("restored")
		write(t, restored, 0, distinct(0, 2*extentBlocks))
		expect(t, restored, 0, distinct(0, 2*extentBlocks))
		if r.kill(); err == nil {
			return
		}
	}
}

func TestRepairGivesUpNothingForAPassingReadError(t *testing.T) {
	for _, name := range []string{"maps", "blocks", "data"} {
		r, _ := damageable(t)
		r.rotPage(tableBlocks, 5)
		r.kill()
		p, from, err := loadPool(r.disk, Options{}, r.limits)
		ok(t, err)
		r.failOnce(fakedisk.Read, name)
		_, err = p.check(t.Context(), from, CheckOptions{Repair: true})
		fails(t, err, errUnreadable)
		ok(t, p.release())
		equal(t, "clean", r.check(CheckOptions{Repair: true, Data: true}).Clean(), true)
		r.open()
		expect(t, r.volume("b"), 0, distinct(0, 1200))
	}
}
