package files

import (
	"bytes"
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

const journalSize = 1 << 20

var fresh = Options{Create: true, JournalSize: journalSize}

func created(t *testing.T) (*fakedisk.Disk, *Files) {
	t.Helper()
	disk := fakedisk.New(1)
	disk.AllowReflinks()
	return disk, assert.Must(Open(disk, fresh))
}

func TestPoolIsMadeOnlyWhenAskedAndOnlyOnce(t *testing.T) {
	_, err := Open(fakedisk.New(1), Options{})
	assert.Fails(t, err, ErrNoPool)
	disk, first := created(t)
	disk.Restart(true)
	assert.True(t, "it is the same pool", bytes.Equal(assert.Must(Open(disk, fresh)).Super.ID, first.Super.ID))
}

func TestCreationSurvivesAPowerCutAtEveryStep(t *testing.T) {
	for step, done := 0, false; !done; step++ {
		disk := fakedisk.New(uint64(step))
		disk.CrashAfter(step)
		_, err := Open(disk, fresh)
		done = disk.Disarm() && err == nil
		disk.Restart(true)
		_, err = Open(disk, fresh)
		assert.OK(t, err)
	}
}

func TestRefusalsNameTheirCauseAndWriteNothing(t *testing.T) {
	for want, spoil := range map[error]func(*fakedisk.Disk, *Files){
		ErrDataMissing:          func(d *fakedisk.Disk, _ *Files) { assert.OK(t, d.Remove(DataName)) },
		ErrWrongData:            func(d *fakedisk.Disk, _ *Files) { d.Rot(DataName, 32); d.Rot(DataName, copyOffset+32) },
		core.ErrDamaged:         func(d *fakedisk.Disk, _ *Files) { assert.OK(t, d.Remove(JournalName)) },
		core.ErrMetadataDamaged: func(d *fakedisk.Disk, _ *Files) { assert.OK(t, d.Remove(pager.Names[pager.Space])) },
		ErrDataMismatch: func(d *fakedisk.Disk, f *Files) {
			d.Copy(DataName, "old")
			assert.OK(t, errors.Join(f.Commit(f.Super.Checkpoint), f.Confirm()))
			d.Copy("old", DataName)
		},
	} {
		disk, f := created(t)
		spoil(disk, f)
		disk.SetHook(func(call fakedisk.Call, name string) error {
			if call == fakedisk.Write {
				t.Errorf("%s was written before the refusal %q", name, want)
			}
			return nil
		})
		_, err := Open(disk, fresh)
		assert.Fails(t, err, want)
	}
}

func TestAdoptedDataIsMarkedAsUnverified(t *testing.T) {
	disk, _ := created(t)
	disk.Copy(DataName, "old")
	assert.Must(Open(disk, Options{}))
	disk.Copy("old", DataName)
	assert.Must(Open(disk, Options{Adopt: true}))
	disk.Restart(true)
	assert.True(t, "the mark lasts", assert.Must(Open(disk, Options{})).Super.Unverified)
}

func TestBallastLeavesItsEndToTheJournal(t *testing.T) {
	disk, f := created(t)
	disk.SetRoom(0)
	block := bytes.Repeat([]byte{1}, core.BlockSize)
	fill := func(write func(core.PBN) error) (blocks core.PBN) {
		for write(1<<20+blocks) == nil {
			blocks++
		}
		return blocks
	}
	to := func(file diskio.File) func(core.PBN) error {
		return func(b core.PBN) error { _, err := file.WriteAt(block, b.Offset()); return err }
	}
	guests := fill(func(b core.PBN) error { return f.RewriteData(block, b) })
	tables := fill(to(f.Tables[pager.Maps]))
	assert.True(t, "it is low, and not spent", f.Ballast.Low() && !f.Ballast.Spent())
	assert.Equal(t, "blocks of guests, tables and journal", [...]core.PBN{guests, tables, fill(to(f.Journal))}, [...]core.PBN{32, 16, 16})
	assert.True(t, "it is spent", f.Ballast.Spent())
	disk.SetRoom(journalSize)
	f.Ballast.Refill()
	assert.True(t, "it is whole again", !f.Ballast.Low())
}
