package dedup

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func TestFailedSyncIsNeverRetried(t *testing.T) {
	for _, name := range []string{"data", "journal", "journal.spare", "maps", "superblock.1"} {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, 4))
		r.failOnce(fakedisk.Sync, name)
		assert.Fails(t, errors.Join(v.Flush(), r.ledger.Checkpoint()), syscall.EIO)

		assert.Fails(t, v.Flush(), ErrReadOnly)
		_, err := v.WriteAt(distinct(0, 1), 0)
		assert.Fails(t, err, ErrReadOnly)
		assert.Fails(t, r.DeleteVolume("v"), ErrReadOnly)
		expect(t, v, 0, distinct(0, 4))
		assert.True(t, "the stats say why", strings.Contains(r.Stats().ReadOnlyCause, "input/output error"))
		assert.Equal(t, "log lines", r.logged("read-only"), 1)
	}
}

func TestSlowDiskLosesNoErrorOfTheJournal(t *testing.T) {
	r := newRig(t, Options{}, syncingSlowly)
	v := r.create("v")
	write(t, v, 0, distinct(0, 4))
	r.failOnce(fakedisk.WriteOut, "journal")
	assert.Fails(t, v.Flush(), syscall.EIO)
	assert.Fails(t, v.Flush(), ErrReadOnly)
}

func TestFailedDataWriteFailsOneRequest(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	r.failOnce(fakedisk.Write, "data")
	_, err := v.WriteAt(distinct(1, 1), 0)
	assert.Fails(t, err, syscall.EIO)
	expect(t, v, 0, distinct(0, 1))
	write(t, v, 0, distinct(1, 1))
	assert.OK(t, r.ledger.Settle())
	assert.Equal(t, "blocks held", r.meta().Space.Held(), 0)
}

func TestDamagedBlockFailsAloneAndIsRepairedByAWrite(t *testing.T) {
	r := newRig(t, Options{})
	a, b := r.create("a"), r.create("b")
	write(t, a, 10, distinct(0, 3))
	assert.OK(t, r.ledger.Settle())
	r.disk.Rot("data", r.blockOf(a, 11).Offset()+100)

	buf := make([]byte, BlockSize)
	_, err := a.ReadAt(buf, 11*BlockSize)
	assert.Fails(t, err, ErrDamaged)
	assert.True(t, "no byte reached the reader", core.IsZero(buf))
	expect(t, a, 10, distinct(0, 1))
	expect(t, a, 12, distinct(2, 1))
	assert.Equal(t, "log lines", r.logs.FilterField(zap.String("volume", "a")).FilterField(zap.Int64("offset", 11*BlockSize)).Len(), 1)

	r.kill()
	r.open()
	assert.Equal(t, "damaged blocks", r.Stats().DamagedBlocks, 1)
	a, b = r.volume("a"), r.volume(b.state().Name)
	write(t, b, 0, distinct(1, 1))
	expect(t, b, 0, distinct(1, 1))
	expect(t, a, 10, distinct(0, 3))
	s := r.Stats()
	assert.Equal(t, "damaged, repaired, physical", [...]int64{s.DamagedBlocks, s.BlocksRepaired, s.PhysicalBlocks}, [...]int64{0, 1, 3})
}

func TestDamagedBlockIsNotShared(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	r.disk.Rot("data", r.blockOf(v, 0).Offset())
	assert.Fails(t, readError(v, 0), ErrDamaged)
	r.failOnce(fakedisk.Write, "data")
	_, err := v.WriteAt(distinct(0, 1), BlockSize)
	assert.Fails(t, err, syscall.EIO)
	expect(t, v, 1, make([]byte, BlockSize))

	// Content that collides with other content cannot be repaired either.
	assert.Must(r.store.Mark(r.stored(v, 0), blocks.Collides, true))
	write(t, v, 1, distinct(0, 1))
	expect(t, v, 1, distinct(0, 1))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2)
}

// lateCache has one block, once it has been asked a number of times.
type lateCache struct {
	emptyCache
	block  []byte
	misses int
}

func (c *lateCache) Borrow(_ Fingerprint, block []byte) bool {
	copy(block, c.block)
	c.misses--
	return c.misses < 0
}

func TestDamagedBlockIsRepairedFromTheCache(t *testing.T) {
	for misses := range 2 {
		r := newRig(t, Options{})
		v, data := r.create("v"), distinct(0, 1)
		write(t, v, 0, data)
		r.disk.Rot("data", r.blockOf(v, 0).Offset())
		if misses == 0 {
			assert.Fails(t, readError(v, 0), ErrDamaged)
		}
		q := assert.Must(v.NewQueue(&lateCache{block: data, misses: misses}))
		read := submit(q, Request{Op: OpRead}, make([]byte, BlockSize))
		assert.OK(t, q.Close())
		assert.True(t, "the read is right", read.err == nil && bytes.Equal(read.data, data))
		expect(t, v, 0, data)
		assert.Equal(t, "repaired blocks", r.Stats().BlocksRepaired, 1)
	}
}

func TestVerifyDuplicates(t *testing.T) {
	r := newRig(t, Options{VerifyDuplicates: true})
	r.store.Hash = func(block []byte) core.Fingerprint { return core.Fingerprint(block) } // sees 16 bytes only
	v, data := r.create("v"), bytes.Repeat(distinct(0, 1), 3)
	data[2*BlockSize+999]++
	write(t, v, 0, data)
	expect(t, v, 0, data)
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2)

	// A cached copy cannot be told from its twin, so it is not used.
	q := assert.Must(v.NewQueue(&lateCache{block: data}))
	read := submit(q, Request{Op: OpRead, Offset: 2 * BlockSize}, make([]byte, BlockSize))
	assert.OK(t, q.Close())
	assert.True(t, "the read is right", bytes.Equal(read.data, data[2*BlockSize:]))

	// Comparing also finds damage that no read has met.
	write(t, v, 5, distinct(7, 1))
	r.disk.Rot("data", r.blockOf(v, 5).Offset())
	write(t, v, 6, distinct(7, 1))
	expect(t, v, 5, bytes.Repeat(distinct(7, 1), 2))
	audit(t, r.Pool)
}

// The flush makes the block's release durable, but not yet the word that it is.
// Recovery would then check the record that stored the block against whatever
// had replaced it, and take a flushed write for lost.
func TestFlushedWriteSurvivesReuseOfTheBlockItReplaced(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 1, distinct(1<<20, 4*space.ExtentBlocks))
	discard(t, v, 1, 4*space.ExtentBlocks)
	write(t, v, 1, distinct(2, 1))
	// From the sync on, no write to the journal survives.
	r.on(fakedisk.Sync, files.JournalName, func() error {
		r.dropWrites(files.JournalName, files.SpareName)
		return nil
	})
	assert.OK(t, v.Flush())
	write(t, v, 2000, distinct(3, 4*space.ExtentBlocks))
	r.disk.SetDrop(nil)
	r.disk.SetHook(nil)
	r.kill()
	r.open()
	expect(t, r.volume("v"), 1, distinct(2, 1))
	assert.Equal(t, "writes taken for lost", r.logged("not on the disk"), 0)
}

func TestBadSectorIsNotReadUnderTheLock(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	reads := 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call != fakedisk.Read || name != "data" {
			return nil
		}
		reads++
		assert.True(t, "the lock is free", !r.ledger.InTransaction())
		return syscall.EIO
	})
	for range 10 {
		assert.Fails(t, readError(v, 0), ErrDamaged)
	}
	assert.Equal(t, "disk reads", reads, 11)
}

func TestPassingOutageLeavesNoDamage(t *testing.T) {
	for name, after := range map[string]func(*rig){
		"a read":  func(r *rig) { expect(t, r.volume("v"), 0, distinct(0, 64)) },
		"a check": func(r *rig) { r.close(); assert.True(t, "clean", r.check(CheckOptions{}).Clean()); r.open() },
		"a while": func(r *rig) {
			r.close()
			inBackground(r)
			r.open()
			assert.Eventually(t, "the background has done it", func() bool { return r.Stats().DamagedBlocks == 0 })
		},
	} {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 64))
		r.on(fakedisk.Read, "data", func() error { return syscall.EIO })
		_, err := r.volume("v").ReadAt(make([]byte, 64*BlockSize), 0)
		assert.Fails(t, err, ErrDamaged)
		assert.Equal(t, "damaged blocks", r.Stats().DamagedBlocks, 64)
		r.disk.SetHook(nil)
		after(r)
		assert.Equal(t, "damaged blocks after "+name, r.Stats().DamagedBlocks, 0)
	}
}

// forgetful gives a rig an index of 500 blocks, and fingerprints that all meet in it.
func forgetful(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, Options{}, func(r *rig) { r.limits.IndexBytes = 1 })
	r.store.Hash = func(block []byte) (fp core.Fingerprint) {
		copy(fp[2:], block)
		return fp
	}
	return r
}

func TestForgottenBlocksAreStillFreed(t *testing.T) {
	r := forgetful(t)
	v := r.create("v")
	write(t, v, 0, distinct(0, 2000))
	assert.True(t, "the stats say so", r.Stats().IndexForgotten > 1000)
	write(t, v, 2000, distinct(0, 10))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2010)
	expect(t, v, 0, distinct(0, 2000))
	assert.OK(t, r.DeleteVolume("v"))
	s := r.Stats()
	assert.Equal(t, "physical blocks and index entries", s.PhysicalBlocks+s.IndexEntries, 0)
}

func TestRewriteRepairsABlockThatTheIndexForgot(t *testing.T) {
	r := forgetful(t)
	a, b := r.create("a"), r.create("b")
	write(t, a, 0, distinct(0, 1000))
	assert.Must(r.files.Device.WriteAt(distinct(9999, 1), r.blockOf(a, 0).Offset()))
	assert.Fails(t, readError(a, 0), ErrDamaged)
	write(t, a, 1000, distinct(1000, 1000))
	write(t, b, 0, distinct(0, 1))
	expect(t, a, 0, distinct(0, 1))
}

func TestFailedSharedReadGivesItsFollowersNothing(t *testing.T) {
	r := newRig(t, Options{})
	a := r.create("a")
	write(t, a, 0, distinct(0, 1))
	r.disk.Rot("data", r.blockOf(a, 0).Offset())
	leader, follower := assert.Must(a.NewQueue(emptyCache{})), assert.Must(assert.Must(r.Clone("a", "b")).NewQueue(emptyCache{}))
	r.disk.Stall(true)
	var reads []*pending
	for _, q := range []*Queue{leader, follower} {
		reads = append(reads, submit(q, Request{Op: OpRead}, make([]byte, BlockSize)))
		q.Poll()
	}
	r.disk.Stall(false)
	assert.Equal(t, "the follower's own reads", transfers(follower), 0)
	assert.OK(t, errors.Join(leader.Close(), follower.Close()))
	for _, read := range reads {
		assert.Fails(t, read.err, ErrDamaged)
		assert.True(t, "no byte reached the reader", core.IsZero(read.data))
	}
}

func TestWriteUnderWayMeetsAShrinkOrADeletion(t *testing.T) {
	for want, change := range map[error]func(*rig) error{
		ErrInvalid:  func(r *rig) error { return r.volume("v").Resize(1 << 20) },
		ErrNotFound: func(r *rig) error { return r.DeleteVolume("v") },
	} {
		r := newRig(t, Options{})
		q := assert.Must(r.create("v").NewQueue(nil))
		r.disk.Stall(true)
		late := submit(q, Request{Op: OpWrite, Offset: 2 << 20}, distinct(0, 1))
		for transfers(q) == 0 {
			q.Poll()
		}
		assert.OK(t, change(r))
		r.disk.Stall(false)
		assert.OK(t, q.Close())
		assert.Fails(t, late.err, want)
		assert.Equal(t, "blocks stored or held", r.Stats().PhysicalBlocks+r.meta().Space.Held(), 0)
	}
}

func TestUnreadablePageFailsOnlyItsRequests(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	r.close()
	r.open()
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Read && (name == "maps" || name == "tables.parity") {
			return syscall.EIO
		}
		return nil
	})
	_, err := r.volume("v").WriteAt(distinct(1, 1), 0)
	assert.Fails(t, err, syscall.EIO)
	r.disk.SetHook(nil)
	write(t, r.volume("v"), 0, distinct(1, 1))
}
