package ledger

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// rig is a ledger on a fake disk. Its scheduler is stopped, so only the test syncs.
type rig struct {
	*Ledger
	t    *testing.T
	disk *fakedisk.Disk
	lost map[core.Location]bool // for recovery, the data is not there
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, disk: fakedisk.New(1), lost: map[core.Location]bool{}}
	r.open()
	t.Cleanup(func() { _ = r.Release() })
	assert.OK(t, r.Update(func(tx *Tx) error {
		return tx.Create([]journal.Record{{Kind: journal.Create, Volume: 1, Name: "v", Size: 1 << 30}})
	}))
	assert.OK(t, r.Settle())
	return r
}

func (r *rig) open() {
	scheduler := background.New(background.Goroutines{})
	scheduler.Stop()
	f := assert.Must(files.Open(r.disk, files.Options{Create: true, JournalSize: journal.MinSize}))
	limits := Limits{Pages: 64, IndexBytes: 1 << 20, CheckpointWork: 1 << 20, SyncBlocks: 1 << 20, SlowSync: time.Hour}
	r.Ledger = assert.Must(Load(f, limits, scheduler, core.Log{Logger: zap.NewNop()}))
	assert.OK(r.t, r.Recover(r, Recovery{}))
	r.Start(Hooks{Grown: func(*Tx) {}})
}

func (r *rig) restart(powerCut bool) {
	r.disk.Restart(powerCut)
	_ = r.Release()
	r.open()
}

func (r *rig) VerifyEach(batch []blocks.Block, visit func(blocks.Block, error) error) (err error) {
	for _, b := range batch {
		var failure error
		if r.lost[b.Location] {
			failure = core.ErrChecksum
		}
		err = errors.Join(err, visit(b, failure))
	}
	return err
}

func (*rig) Fingerprint(block []byte) core.Fingerprint { return core.Fingerprint{block[0]} }

// store maps new content, of which only the fingerprint's first byte matters.
func (r *rig) store(l core.LBN, content byte) core.Location {
	var cursor space.Cursor
	var place core.PBN
	assert.OK(r.t, r.Allocate(&cursor, func(tx *Tx) (err error) {
		place, err = tx.Space.Allocate(&cursor, space.Random)
		return err
	}))
	assert.OK(r.t, r.Update(func(tx *Tx) error {
		tx.Space.Retire(&cursor)
		return tx.Store(tx.Catalog.Get(1), l, blocks.Block{Location: core.At(place), Fingerprint: core.Fingerprint{content}})
	}))
	return core.At(place)
}

func (r *rig) content(l core.LBN) byte {
	var b blocks.Block
	assert.OK(r.t, r.Do(func(tx *Tx) (err error) { b, err = tx.Resolve(tx.Catalog.Get(1), l); return err }))
	return b.Fingerprint[0]
}

func setLimit(tx *Tx, iops int) error {
	return tx.Commit(&journal.Record{Kind: journal.Limit, Volume: 1, IOPS: int64(iops)})
}

func TestUpdateSurvivesAKillAndAFlushedOneAPowerCut(t *testing.T) {
	r := newRig(t)
	r.store(0, 1)
	r.restart(false)
	r.store(1, 2)
	assert.OK(t, r.Flush())
	r.restart(true)
	assert.Equal(t, "contents", [...]byte{r.content(0), r.content(1), r.content(2)}, [...]byte{1, 2, 0})
}

func TestRecoveryUndoesOnlyTheUnsyncedWriteThatLacksItsData(t *testing.T) {
	r := newRig(t)
	r.store(0, 1)
	r.lost[r.store(1, 2)] = true // damage, which reads report
	assert.OK(t, r.Settle())
	r.lost[r.store(0, 3)] = true
	r.store(2, 4)
	r.restart(false)
	assert.Equal(t, "contents", [...]byte{r.content(0), r.content(1), r.content(2)}, [...]byte{1, 2, 4})
}

func TestFreedPlaceIsHeldUntilTheLedgerHasSettled(t *testing.T) {
	r := newRig(t)
	first := r.store(0, 1)
	r.store(0, 2)
	assert.OK(t, r.Flush())
	assert.True(t, "one sync does not free it", r.store(1, 3) != first)
	assert.OK(t, r.Settle())
	assert.Equal(t, "blocks held", r.Alone().Space.Held(), 0)
}

func TestTransactionsWaitForTheDiskOutsideTheLock(t *testing.T) {
	r, checkpoints := newRig(t), 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		assert.True(t, "the lock is free during a call to "+name, !r.InTransaction())
		if call == fakedisk.Sync && name == superblock.Names[0] {
			checkpoints++
		}
		return nil
	})
	const changes = journal.MinSize / 8 // several journals
	assert.OK(t, r.UpdateEach(changes, setLimit))
	r.disk.SetHook(nil)
	r.restart(false)
	assert.True(t, "checkpoints have made room for all", checkpoints > 1 && r.Alone().Catalog.Get(1).IOPS == changes-1)
}

func TestRefusedRecordLeavesNothing(t *testing.T) {
	r := newRig(t)
	before := r.Alone().Journal.Point()
	for _, record := range []journal.Record{
		{Kind: journal.Limit, Volume: 2}, {Kind: journal.Update, Volume: 1, Size: 100},
		{Kind: journal.Create, Volume: 2, Name: "v", Size: 512}, {Kind: journal.Share, Volume: 1, Block: blocks.FirstID},
	} {
		assert.Fails(t, r.Update(func(tx *Tx) error { return tx.Commit(&record) }), core.ErrDamaged)
	}
	assert.Equal(t, "the journal's end", r.Alone().Journal.Point(), before)
	assert.Equal(t, "map nodes", r.Alone().Maps.InUse, 0)
}

func TestFailedSyncEndsAllChangesButNoRead(t *testing.T) {
	r := newRig(t)
	r.store(0, 1)
	r.disk.SetHook(func(fakedisk.Call, string) error { r.disk.SetHook(nil); return syscall.EIO })
	assert.Fails(t, r.Flush(), syscall.EIO)
	for _, err := range []error{r.Flush(), r.Checkpoint(), r.UpdateEach(1, setLimit)} {
		assert.Fails(t, err, core.ErrReadOnly)
	}
	assert.Equal(t, "content", r.content(0), 1)
}
