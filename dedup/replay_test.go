package dedup

import (
	"fmt"
	"testing"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

const copiesName = files.HintPrefix + "pages"

// overwriteEachPage changes one block in each of that many pages of entries.
func (r *rig) overwriteEachPage(pages, round int) {
	for page := range pages {
		write(r.t, r.volume("v"), int64(page*blocks.PerPage), distinct(round<<20+page, 1))
		r.runTask("copy pages")
	}
	assert.OK(r.t, r.ledger.Settle())
}

func (r *rig) expectEachPage(pages, round int) {
	for page := range pages {
		expect(r.t, r.volume("v"), int64(page*blocks.PerPage), distinct(round<<20+page, 1))
	}
	audit(r.t, r.Pool)
}

func TestReplayTakesItsPagesFromTheirCopies(t *testing.T) {
	const pages = 40
	r := newRig(t, Options{}, func(r *rig) { r.limits.journalSize = 4 << 20 })
	write(t, r.create("v"), 0, distinct(0, pages*blocks.PerPage))
	for round := 1; round <= 3; round++ {
		// Those of the round before are in the ring too, and outdated.
		assert.OK(t, r.ledger.Checkpoint())
		r.overwriteEachPage(pages, round)
		r.kill()
		reads := 0
		r.disk.SetHook(func(call fakedisk.Call, name string) error {
			if call == fakedisk.Read && name == pager.Names[pager.Entries] {
				reads++
			}
			return nil
		})
		r.Pool = assert.Must(load(r.disk, files.Options{}, r.limits, core.Log{Logger: zap.NewNop()}))
		assert.OK(t, r.recover(false, 0))
		r.disk.SetHook(nil)
		assert.Equal(t, fmt.Sprintf("reads of entries in round %d", round), reads, 0)
		r.kill()
		r.open()
		r.expectEachPage(pages, round)
	}
	r.close()
	assert.Equal(t, "space of the copies after a clean stop", r.disk.Taken(copiesName), 0)
}

func TestReplayNeedsNoCopies(t *testing.T) {
	const pages = 40
	for name, harm := range map[string]func(r *rig){
		"damaged":  func(r *rig) { r.disk.Rot(copiesName, int64(r.files.Super.Copies+9)*BlockSize+1056) },
		"missing":  func(r *rig) { r.kill(); assert.OK(t, r.disk.Remove(copiesName)) },
		"outdated": func(r *rig) { r.disk.Copy("earlier", copiesName) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{}, func(r *rig) { r.limits.journalSize = 4 << 20 })
			write(t, r.create("v"), 0, distinct(0, pages*blocks.PerPage))
			for round := 1; round <= 2; round++ {
				r.disk.Copy(copiesName, "earlier")
				assert.OK(t, r.ledger.Checkpoint())
				r.overwriteEachPage(pages, round)
			}
			harm(r)
			r.kill()
			r.open()
			r.expectEachPage(pages, 2)
		})
	}
}

func TestReplayTakesNoCopiesOfAnotherHistory(t *testing.T) {
	const pages = 40
	r := newRig(t, Options{}, func(r *rig) { r.limits.journalSize = 4 << 20 })
	write(t, r.create("v"), 0, distinct(0, pages*blocks.PerPage))
	r.close()
	// Both come to the same generation, and to the same place in the ring.
	ours, theirs := r.disk, r.disk.Clone()
	for round, disk := range []*fakedisk.Disk{theirs, ours} {
		r.disk = disk
		r.open()
		r.overwriteEachPage(pages, 1+round)
		assert.OK(t, r.ledger.Checkpoint())
		for page := range pages {
			write(t, r.volume("v"), int64(page*blocks.PerPage+1), distinct(3<<20+page, 1))
			r.runTask("copy pages")
		}
		r.kill()
	}
	from := assert.Must(theirs.Open(copiesName, false))
	ring := make([]byte, assert.Must(from.Size()))
	assert.Must(from.ReadAt(ring, 0))
	assert.Must(assert.Must(ours.Open(copiesName, false)).WriteAt(ring, 0))
	r.kill()
	r.open()
	r.expectEachPage(pages, 2)
}

func TestDuplicateOfABlockThatARepairGaveUpIsAnErrorNotItsEarlierContent(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 5*blocks.PerPage))
	assert.OK(t, r.ledger.Checkpoint())
	write(t, v, 9000, distinct(0, 1)) // not flushed
	r.losePage(pager.Entries, 2)
	r.kill()
	r.check(CheckOptions{Repair: true})
	r.open()
	assert.Fails(t, readError(r.volume("v"), 9000), ErrDamaged)
}
