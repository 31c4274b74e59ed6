package pager_test

import (
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

func set(p *fakepager.Pager, n, word uint64)           { setIn(p, pager.Maps, n, word) }
func get(p *fakepager.Pager, n uint64) (uint64, error) { return getIn(p, pager.Maps, n) }

func setIn(p *fakepager.Pager, t pager.Table, n, word uint64) {
	p.Change(func() error {
		r, err := p.Hold(t, n)
		if err == nil {
			p.Touch(r).SetWord(0, word)
		}
		return err
	})
}

func getIn(p *fakepager.Pager, t pager.Table, n uint64) (word uint64, err error) {
	err = p.Do(func() error {
		r, err := p.Get(t, n)
		if err == nil {
			word = r.Word(0)
		}
		return err
	})
	return word, err
}

func TestCheckpointIsOfOneInstant(t *testing.T) {
	const pages = 100
	p := fakepager.New(t, 4*pages)
	for round := uint64(1); round < 5; round++ {
		for n := range uint64(pages) {
			set(p, n*37, round)
		}
		// Every page changes again at each point of the checkpoint.
		p.Disk.SetHook(func(call fakedisk.Call, _ string) error {
			for n := uint64(0); n < pages && call == fakedisk.Write; n++ {
				set(p, n*37, 99)
			}
			return nil
		})
		assert.OK(t, p.Checkpoint())
		p.Disk.SetHook(nil)
		p.Disk.CrashAfter(int(round) * 10)
		assert.Fails(t, p.Checkpoint(), fakedisk.ErrCrashed)
		p.PowerCut()
		for n := range uint64(pages) {
			assert.Equal(t, "word", assert.Must(get(p, n*37)), round)
		}
	}
}

func TestPageOfAnUnfinishedCheckpointIsNotTakenForTheNext(t *testing.T) {
	p := fakepager.New(t, 8)
	set(p, 1, 1)
	assert.OK(t, p.Checkpoint())
	set(p, 1, 2)
	p.Disk.CrashAfter(3) // the page is written and synced
	assert.Fails(t, p.Checkpoint(), fakedisk.ErrCrashed)
	p.PowerCut()
	set(p, 1, 3)
	p.Disk.SetDrop(func(name string) bool { return name == "maps" })
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	assert.Equal(t, "word, from parity", assert.Must(get(p, 1)), 3)
}

func TestChangeLargerThanTheBudgetGetsItsPages(t *testing.T) {
	const pages = 600
	p := fakepager.New(t, 4)
	for n := range uint64(pages) {
		set(p, n, n+1)
	}
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	attempts := 0
	p.Change(func() (err error) {
		attempts++
		for n := range uint64(pages) {
			_, errPage := p.Hold(pager.Maps, n)
			err = core.Worse(err, errPage)
		}
		for n := uint64(0); n < pages && err == nil; n++ {
			assert.Equal(t, "word", p.Edit(pager.Maps, n).Word(0), n+1)
		}
		return err
	})
	assert.Equal(t, "attempts: for the directory, the pages, and the one that counts", attempts, 3)
}

func TestPageThatChangesWhileItIsFetchedIsFetchedAgain(t *testing.T) {
	p := fakepager.New(t, 2)
	set(p, 1, 1)
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	p.Disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Read && name == "maps" {
			p.Disk.SetHook(nil)
			for n := range uint64(10) { // the first changes it, and the others evict it
				set(p, 1+n, 2)
			}
		}
		return nil
	})
	assert.Equal(t, "word", assert.Must(get(p, 1)), 2)
}

func TestPageWithoutSpaceCannotBeHeld(t *testing.T) {
	p := fakepager.New(t, 8)
	p.Disk.SetRoom(0)
	assert.Fails(t, p.Do(func() error { _, err := p.Hold(pager.Maps, pager.GroupPages); return err }), core.ErrNoSpace)
	set(p, pager.GroupPages-1, 1)
	assert.OK(t, p.Checkpoint())
}

func TestTrimSparesWhatIsWrittenOrDirty(t *testing.T) {
	p := fakepager.New(t, 8)
	for group := uint64(1); group <= 3; group++ {
		set(p, group*pager.GroupPages, 1)
	}
	assert.OK(t, p.Checkpoint())
	set(p, 1*pager.GroupPages, 0)
	set(p, 2*pager.GroupPages, 0)
	assert.OK(t, p.Checkpoint())
	set(p, 2*pager.GroupPages, 2)
	assert.OK(t, p.Trim(pager.Maps, func() int64 { return 0 }))
	assert.Equal(t, "bytes of three groups", p.Disk.Taken("maps"), 3*2*pager.GroupPages*core.BlockSize)
	p.Disk.SetRoom(0)
	assert.OK(t, p.Checkpoint())
	p.PowerCut()
	assert.Equal(t, "word", assert.Must(get(p, 3*pager.GroupPages)), 1)
}

func TestRebuiltDirectoryVouchesForNoStalePage(t *testing.T) {
	const stale, sound = 1, pager.GroupPages
	p := fakepager.New(t, 8)
	for round := range uint64(3) {
		set(p, sound, round+1)
		assert.OK(t, p.Checkpoint())
	}
	for round := range uint64(3) {
		set(p, stale, round+1)
		p.Disk.SetDrop(func(name string) bool { return (name == "maps" || name == "tables.parity") && round == 2 })
		assert.OK(t, p.Checkpoint())
	}
	rot(p, pager.Directory, uint64(pager.Maps))
	rot(p, pager.DirectoryCopy, uint64(pager.Maps))
	p.PowerCut()
	p.Alone = true
	assert.OK(t, p.RebuildDirectoryPage(uint64(pager.Maps)))
	assert.Equal(t, "word", assert.Must(get(p, sound)), 3)
	_, err := get(p, stale)
	assert.Fails(t, err, core.ErrMetadataDamaged)
}

// Replay asks for spare pages too, which must not take the room of those that it writes.
func TestSpacePromisedWhileAloneGoesToPagesInUseFirst(t *testing.T) {
	const spare, used = pager.GroupPages, 2 * pager.GroupPages
	p := fakepager.New(t, 8)
	p.Disk.SetRoom(p.Disk.Taken(pager.Names[pager.Maps])) // one more group
	p.Alone = true
	assert.OK(t, p.Reserve(pager.Maps, spare))
	set(p, used, 1)
	p.Share()
	assert.Equal(t, "spare and used have space", [2]bool{p.Reserved(pager.Maps, spare), p.Reserved(pager.Maps, used)}, [2]bool{false, true})
	assert.OK(t, p.Checkpoint())
}

func TestPagesCountAsChangedUntilTheirCheckpointIsWhole(t *testing.T) {
	p := fakepager.New(t, 100)
	for n := range uint64(10) {
		set(p, n, 1)
	}
	changed := 0
	p.Disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Write && name == pager.Names[pager.Directory] { // the ten are written
			set(p, 9, 2)
			set(p, 10, 2)
			changed = p.Changed()
		}
		return nil
	})
	assert.OK(t, p.Checkpoint())
	assert.Equal(t, "during the checkpoint and after it, with two changes of parity", [...]int{changed, p.Changed()}, [...]int{11 + 2, 2 + 2})
}
