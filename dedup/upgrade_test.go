package dedup

import (
	"errors"
	"io/fs"
	"slices"
	"sync"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// makeFormer makes an empty pool that keeps the IDs below end as format 2 did.
func makeFormer(t *testing.T, disk *fakedisk.Disk, journalSize int64, end core.BlockID) {
	t.Helper()
	f := assert.Must(files.Open(disk, files.Options{Create: true, JournalSize: journalSize}))
	f.Super.Former.To = end
	for _, table := range []pager.Table{pager.Blocks, pager.Locations} {
		assert.OK(t, assert.Must(disk.Open(pager.Names[table], true)).Sync())
	}
	assert.OK(t, errors.Join(f.Commit(f.Super.Checkpoint), f.Confirm(), f.Close()))
}

// withFormerIDs comes last among a rig's setups. The upgrade goes on only when its task is run.
func withFormerIDs(end core.BlockID) func(*rig) {
	return func(r *rig) { makeFormer(r.t, r.disk, r.limits.journalSize, end) }
}

func inFormerTables(r *rig) { withFormerIDs(blocks.RangeIDs)(r) }

func (p *Pool) finishUpgrade() {
	for tasks := p.tasks("upgrade"); len(tasks) > 0 && tasks[0].isDue(); tasks = p.tasks("upgrade") {
		tasks[0].run()
	}
}

func TestUpgradeGoesOnBesideWritesAndRestarts(t *testing.T) {
	r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.Pages = 32 }, inFormerTables)
	const n = 6000
	want := noise(0, n, 2000)
	assert.Must(r.create("v").WriteCompact(want, 0))
	for round := 0; len(r.tasks("upgrade")) > 0; round++ {
		r.runTask("upgrade")
		for at := round; at < n; at += 500 {
			copy(want[at*BlockSize:], distinct(round*n+at, 1))
			write(t, r.volume("v"), int64(at), want[at*BlockSize:][:BlockSize])
		}
		assert.OK(t, r.volume("v").Flush())
		if audit(t, r.Pool); round%2 == 1 {
			assert.OK(t, r.ledger.CheckpointIf(func(*ledger.Tx) bool { return round != 1 }))
			r.powerCut()
		}
		expect(t, r.volume("v"), 0, want)
	}
	assert.Equal(t, "notices of its end", r.logged("finished the upgrade"), 1)
	r.powerCut()
	expect(t, r.volume("v"), 0, want)
	for _, name := range []string{"blocks", "locations"} {
		_, err := r.disk.Open(name, false)
		assert.Fails(t, err, fs.ErrNotExist)
	}
}

func TestUpgradeWaitsForRoomAndForARepair(t *testing.T) {
	r, _ := damageable(t, inFormerTables)
	r.disk.SetRoom(1 << 20)
	r.finishUpgrade()
	assert.Equal(t, "moved on a full filesystem", r.meta().Blocks.Former().From, 0)

	r.disk.SetRoom(1 << 40)
	r.rotPage(pager.Locations, 1)
	r.kill()
	r.open()
	r.finishUpgrade()
	assert.Equal(t, "where it waits", r.meta().Blocks.Former().From, 4*blocks.PerPage)
	assert.Equal(t, "warnings", r.logged("upgrade of the pool's tables waits"), 2)
	r.close()
	assert.True(t, "nothing is lost", r.check(CheckOptions{Repair: true}).Clean())
	r.open()
	r.finishUpgrade()
	assert.True(t, "it is done", r.meta().Blocks.Former().Empty())
	expect(t, r.volume("b"), 0, distinct(0, 1200))
}

func TestUpgradeNotesTheRunsOfTheMaps(t *testing.T) {
	r := newRig(t, Options{}, inFormerTables)
	r.on(fakedisk.Allocate, pager.Names[pager.Runs], func() error { return core.ErrNoSpace })
	v := r.create("v")
	const leaves = 3 * pager.GroupPages
	for leaf := range int64(leaves) {
		write(t, v, leaf*maps.Ways, distinct(int(leaf), 1))
	}
	r.close()
	r.disk.SetHook(nil)
	r.open()
	assert.Equal(t, "runs before", r.meta().Pager.End(pager.Runs), 0)
	r.finishUpgrade()
	r.rotPage(pager.Maps, r.node(r.volume("v"), 0, 0, leaves-1))
	r.powerCut()
	expect(t, r.volume("v"), (leaves-1)*maps.Ways, distinct(leaves-1, 1))
}

func TestReplayOfAnEarlierFormatReadsItsPagesTogether(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.Preload = true }, inFormerTables)
	write(t, r.create("v"), 0, distinct(0, 600))
	assert.OK(t, r.ledger.Checkpoint())
	write(t, r.volume("v"), 300, distinct(1000, 1))
	r.kill()

	locations := make(chan struct{})
	asked := sync.OnceFunc(func() { close(locations) })
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		switch {
		case call == fakedisk.Read && name == pager.Names[pager.Locations]:
			asked()
		case call == fakedisk.Read && name == pager.Names[pager.Blocks]:
			select {
			case <-locations:
			case <-time.After(time.Minute):
				t.Error("a block's location is read only after its entry")
			}
		}
		return nil
	})
	r.open()
	expect(t, r.volume("v"), 299, slices.Concat(distinct(299, 1), distinct(1000, 1), distinct(301, 1)))
	audit(t, r.Pool)
}
