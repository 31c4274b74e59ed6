package dedup

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// journalledBlocks take a few pages of the journal.
const journalledBlocks = 100

// journalledRig has flushed overwrites that no checkpoint has, and has had the sync that follows them.
func journalledRig(t *testing.T) *rig {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	write(t, v, 0, distinct(1000, journalledBlocks))
	assert.OK(t, r.ledger.Checkpoint())
	r.commit(v, 0, 0, journalledBlocks)
	assert.OK(t, r.ledger.Flush())
	r.wipeIntentLog()
	return r
}

// wipeIntentLog does what later commits do to those that are synced.
func (r *rig) wipeIntentLog() {
	assert.Must(r.files.Intents.WriteAt(make([]byte, r.limits.journalSize/2), 0))
	assert.OK(r.t, r.files.Intents.Sync())
}

// livePlaces returns a byte of each page that replay needs, in both copies, and of the note.
func (r *rig) livePlaces() []fakedisk.Place {
	places := []fakedisk.Place{{Name: files.SpareName, Offset: r.limits.journalSize}}
	for j, at := r.meta().Journal, r.meta().Journal.Tail; at < j.Synced; at = (at/BlockSize + 1) * BlockSize {
		places = append(places, fakedisk.Place{Name: files.JournalName, Offset: int64(at)}, fakedisk.Place{Name: files.SpareName, Offset: int64(at)})
	}
	return places
}

func TestOneBadPageOfTheJournalLosesNothing(t *testing.T) {
	for _, place := range journalledRig(t).livePlaces() {
		for _, harm := range fakedisk.Harms {
			for _, finder := range []string{"start", "scrub", "check"} {
				t.Run(fmt.Sprint(place, harm, finder), func(t *testing.T) {
					r := journalledRig(t)
					r.disk.Damage(place.Name, place.Offset, harm)
					switch finder {
					case "start":
						r.restart()
					case "scrub":
						report := assert.Must(r.Scrub(t.Context(), ScrubOptions{}))
						assert.True(t, "it is repaired", report.Clean() && len(report.Repaired) == 1)
					case "check":
						r.kill()
						report := r.check(CheckOptions{})
						assert.True(t, "it is repaired", report.Clean() && len(report.Repaired) == 1)
					}
					if finder != "check" {
						assert.Equal(t, "counted and logged", [...]int{int(r.Stats().MetadataMended), r.logged("mended")}, [...]int{1, 1})
					}
					// The other copy can now go bad.
					if place.Offset < r.limits.journalSize {
						other := map[string]string{files.JournalName: files.SpareName, files.SpareName: files.JournalName}[place.Name]
						r.disk.Damage(other, place.Offset, fakedisk.Zeroed)
					}
					r.powerCut()
					expect(t, r.volume("v"), 0, distinct(0, journalledBlocks))
				})
			}
		}
	}
}

func TestJournalGoesOnInAPageThatCannotBeRead(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		r := journalledRig(t)
		last := int64(r.meta().Journal.Head)
		if stopped {
			r.close()
		}
		r.disk.Damage(files.JournalName, last, fakedisk.Unreadable)
		if stopped {
			r.open()
		}
		write(t, r.volume("v"), journalledBlocks, distinct(journalledBlocks, 1))
		r.restart()
		expect(t, r.volume("v"), 0, distinct(0, journalledBlocks+1))
	}
}

func TestOneBadPageOfAnEntryLosesNothing(t *testing.T) {
	const blocks = 100 // their records take two pages
	for _, harm := range fakedisk.Harms {
		for page := range int64(10) {
			r := newRig(t, Options{}, withIntentLog)
			v := r.create("v")
			r.dropWrites(files.JournalName)
			write(t, v, 0, distinct(0, blocks))
			assert.OK(t, v.Flush())
			write(t, v, blocks, distinct(blocks, 1))
			assert.OK(t, v.Flush())
			r.disk.Damage(files.IntentName, page*BlockSize+40, harm)
			r.restart()
			expect(t, r.volume("v"), 0, distinct(0, blocks+1))
		}
	}
}

func TestEntriesThatAreLostAreAGap(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.createSynced("v")
	r.dropWrites(files.JournalName)
	r.commit(v, 0, 0, 4)
	entry := r.loggedAt(distinct(0, 1)) + BlockSize
	r.disk.Damage(files.IntentName, entry, fakedisk.Zeroed)
	r.disk.Damage(files.IntentName, entry+BlockSize, fakedisk.Zeroed)
	r.disk.SetDrop(nil)
	r.kill()
	_, err := openPool(r.disk, Options{}, r.limits)
	assert.Fails(t, err, journal.ErrGap)
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 2), ErrDamaged)
}

func TestLossOfTheLastPageInBothCopiesIsNotTakenForATornWrite(t *testing.T) {
	for harm, want := range map[fakedisk.Harm]error{fakedisk.Zeroed: journal.ErrGap, fakedisk.Unreadable: core.ErrUnreadable} {
		r := journalledRig(t)
		r.damageBothCopies(r.meta().Journal.Records-1, harm)
		r.kill()
		_, err := openPool(r.disk, Options{}, r.limits)
		assert.Fails(t, err, want)
	}
}

func TestUnreadableEndIsNotGivenUpWithoutTheNote(t *testing.T) {
	r := journalledRig(t)
	r.disk.Damage(files.JournalName, int64(r.meta().Journal.Records-1), fakedisk.Unreadable)
	r.kill()
	r.on(fakedisk.Read, files.SpareName, func() error { return syscall.EIO })
	_, err := openPool(r.disk, Options{}, r.limits)
	assert.Fails(t, err, core.ErrUnreadable)
	r.restart()
	expect(t, r.volume("v"), 0, distinct(0, journalledBlocks))
}

func TestSpareIsMadeOnceThereIsRoom(t *testing.T) {
	r := journalledRig(t)
	r.kill()
	assert.OK(t, r.disk.Remove(files.SpareName))
	r.disk.SetRoom(files.LeftFree)
	r.open()
	assert.True(t, "it is missed", !r.disk.Has(files.SpareName) && r.logged("no room for the journal's spare") == 1)
	r.disk.SetRoom(1 << 40)
	r.restart()
	assert.Equal(t, "pages taken for damaged", r.logged("mended"), 0)
	r.disk.Damage(files.JournalName, int64(r.meta().Journal.Tail), fakedisk.Zeroed)
	r.restart()
	expect(t, r.volume("v"), 0, distinct(0, journalledBlocks))
}

func TestIdlePoolTakesACheckpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{}, withIntentLog, inBackground)
		r.commit(r.create("v"), 0, 0, 3)
		time.Sleep(ledger.IdleAfter + 3*ledger.Tick)
		marks := ledger.Get(r.ledger, func(tx *ledger.Tx) journal.Marks { return tx.Journal.Marks })
		assert.True(t, "replay needs no record", marks.Tail >= marks.Records)
		r.close()
	})
}

func TestSpareOfAnUpgradeThatARestoreHasUndoneIsNotBelieved(t *testing.T) {
	dir := t.TempDir()
	for range 2 {
		unpackInto(t, dir, "format2.tar.gz")
		verifyFixture(t, dir)
		for _, name := range pager.Names[pager.Entries:] {
			assert.OK(t, os.Remove(filepath.Join(dir, name)))
		}
	}
}

// A note that a power cut has left ahead of the spare would turn one bad page into a gap.
func TestNoteFollowsTheSpare(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	var calls []fakedisk.Call
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if name == files.SpareName {
			calls = append(calls, call)
		}
		return nil
	})
	assert.OK(t, r.ledger.Flush())
	assert.True(t, "frames, sync, note, sync", slices.Equal(calls, []fakedisk.Call{fakedisk.Write, fakedisk.Sync, fakedisk.Write, fakedisk.Sync}))
}
