package dedup

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// withIntentLog gives a rig one of 128 pages.
func withIntentLog(r *rig) { r.limits.IntentBytes, r.limits.journalSize = 1<<20, 1<<20 }

// createSynced leaves the intent log with one entry, which is needless.
func (r *rig) createSynced(name string) *Volume {
	v := r.create(name)
	assert.OK(r.t, r.ledger.Flush())
	return v
}

// A committer is a guest that flushes often.
type committer struct {
	*testing.T
	queue *Queue
}

func (r *rig) committer(v *Volume) committer {
	c := committer{r.t, assert.Must(v.NewQueue(nil))}
	assert.OK(r.t, c.do(Request{Op: OpFlush}, nil))
	return c
}

func (c committer) do(r Request, data []byte) error {
	p := submit(c.queue, r, data)
	ioqueue.Drain(c.queue)
	return p.err
}

func (c committer) write(block int, data []byte) {
	c.Helper()
	assert.OK(c, c.do(Request{Op: OpWrite, Offset: int64(block) * BlockSize}, data))
}

// commit writes distinct(first, n) from a block on, and flushes after each.
func (c committer) commit(block, first, n int) {
	c.Helper()
	for i := range n {
		c.write(block+i, distinct(first+i, 1))
		assert.OK(c, c.do(Request{Op: OpFlush}, nil))
	}
}

func (c committer) close() { assert.OK(c, c.queue.Close()) }

// commit is that of a guest who comes and goes.
func (r *rig) commit(v *Volume, block, first, n int) {
	c := r.committer(v)
	c.commit(block, first, n)
	c.close()
}

// count returns the calls of one kind from now on, by file.
func (r *rig) count(kind fakedisk.Call) map[string]int {
	calls := map[string]int{}
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == kind {
			calls[name]++
		}
		return nil
	})
	return calls
}

// dropWrites has the disk forget those to some files, as a power cut may.
func (r *rig) dropWrites(names ...string) {
	r.disk.SetDrop(func(name string) bool { return slices.Contains(names, name) })
}

func (r *rig) restart() {
	r.disk.SetDrop(nil)
	r.disk.SetHook(nil)
	r.kill()
	r.open()
}

func TestCommitSyncsOnlyTheIntentLog(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	syncs := r.count(fakedisk.Sync)
	r.commit(v, 0, 0, 20)
	assert.True(t, "one sync for each", maps.Equal(syncs, map[string]int{files.IntentName: 20}))

	writes := r.count(fakedisk.Write)
	assert.OK(t, r.ledger.Flush())
	assert.Equal(t, "requests that write them back", r.Stats().DiskWrites, 1)
	assert.Equal(t, "writes to the intent log then", writes[files.IntentName], 0)
}

func TestVolumesShareACommit(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	a, b := r.committer(r.create("a")), r.committer(r.create("b"))
	a.write(0, distinct(0, 2))
	b.write(0, distinct(2, 2))
	syncs := r.count(fakedisk.Sync)
	assert.OK(t, errors.Join(a.do(Request{Op: OpFlush}, nil), b.do(Request{Op: OpFlush}, nil)))
	assert.True(t, "one sync for both", maps.Equal(syncs, map[string]int{files.IntentName: 1}))
	a.close()
	b.close()
}

func TestCommitsSurviveWithNothingButTheIntentLog(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.createSynced("v")
	r.dropWrites(files.JournalName, files.SpareName, "data")
	r.commit(v, 0, 0, 20)
	r.restart()
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, 20))
	assert.Equal(t, "pages taken for damaged", r.logged("mended"), 0)
	audit(t, r.Pool)
}

func TestOnlyAStartAfterACrashReadsTheIntentLog(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	r.create("v")
	r.close()
	reads := r.count(fakedisk.Read)
	r.open()
	assert.Equal(t, "reads after a clean stop", reads[files.IntentName], 0)
	assert.OK(t, r.ledger.Checkpoint())
	r.dropWrites(files.JournalName, files.SpareName, "data")
	r.commit(r.volume("v"), 3, 3, 3)
	r.restart()
	expect(t, r.volume("v"), 3, distinct(3, 3))
}

func TestBlocksGoPastAnIntentLogThatIsSlow(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog, func(r *rig) { r.limits.SlowWrite = 1 })
	v := r.createSynced("v")
	syncs := r.count(fakedisk.Sync)
	r.commit(v, 0, 0, 5)
	assert.Equal(t, "syncs of the data", syncs["data"], 5)
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, 5))
}

func TestCommitsSurviveTheLossOfTheDatasGrowth(t *testing.T) {
	for seed := range uint64(12) { // a cut may spare it
		r := newRig(t, Options{}, withIntentLog, func(r *rig) { r.disk = fakedisk.New(seed) })
		r.commit(r.create("v"), 0, 0, 3)
		r.kill()
		r.disk.Restart(true)
		assert.True(t, "clean", r.check(CheckOptions{}).Clean())
		r.open()
		expect(t, r.volume("v"), 0, distinct(0, 3))
	}
}

// What the data takes from the host does not show that loss, if it has space that the pool does not count.
func TestExtentsThatAPowerCutHasTakenAreAllocatedAgain(t *testing.T) {
	r := newRig(t, Options{})
	write(t, r.create("v"), 0, distinct(0, 1))
	assert.OK(t, r.ledger.Checkpoint())
	r.kill()
	data := assert.Must(r.disk.Open(files.DataName, false))
	shorter := make([]byte, assert.Must(data.Size())-space.ExtentBytes)
	assert.Must(data.ReadAt(shorter, 0))
	assert.OK(t, r.disk.Remove(files.DataName))
	assert.Must(assert.Must(r.disk.Open(files.DataName, true)).WriteAt(shorter, 0))

	r.open()
	size := assert.Must(assert.Must(r.disk.Open(files.DataName, false)).Size())
	assert.Equal(t, "the data's size", size, int64(len(shorter))+space.ExtentBytes)
	expect(t, r.volume("v"), 0, distinct(0, 1))
}

func TestCommitAlsoSyncsWhatWasWrittenPastTheLog(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	c := r.committer(v)
	write(t, v, 0, distinct(0, 100))
	syncs := r.count(fakedisk.Sync)
	c.commit(100, 100, 3)
	c.close()
	assert.True(t, "the data is synced once", maps.Equal(syncs, map[string]int{files.IntentName: 3, "data": 1}))
}

func TestLoggedWriteSurvivesAKillUnflushed(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	c := r.committer(r.create("v"))
	writes := r.count(fakedisk.Write)
	c.write(0, distinct(0, 4))
	c.close()
	assert.Equal(t, "writes to the data", writes["data"], 0)
	r.restart()
	expect(t, r.volume("v"), 0, distinct(0, 4))
}

func TestLoggedBlocksServeEveryReaderBeforeWriteBack(t *testing.T) {
	for name, use := range map[string]func(*rig){
		"read": func(r *rig) {
			assert.Equal(r.t, "reads of the disk", diskReads(r.t, r.volume("v"), distinct(0, 20)), 0)
		},
		"scrub": func(r *rig) { assert.True(r.t, "clean", assert.Must(r.Scrub(r.t.Context(), ScrubOptions{})).Clean()) },
		"compare": func(r *rig) {
			write(r.t, r.create("twin"), 0, distinct(0, 20))
			assert.Equal(r.t, "physical blocks", r.Stats().PhysicalBlocks, 20)
		},
		"compact": func(r *rig) { assert.Equal(r.t, "moved", assert.Must(r.Compact(r.t.Context(), "v", nil)).Blocks, 20) },
		"move":    func(r *rig) { assert.Must(r.mover.Move(r.t.Context(), "other", MoveOptions{})) },
		"clone":   func(r *rig) { expect(r.t, assert.Must(r.Clone("v", "clone")), 0, distinct(0, 20)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{VerifyDuplicates: true, Compress: true, HostCache: AutoHostCache}, withIntentLog)
			r.store.SetKind(blockstore.DiskSeeks)
			r.commit(r.create("v"), 0, 0, 20)
			use(r)
			assert.Equal(t, "checksum errors", r.Stats().ChecksumErrors, 0)
			r.powerCut()
			expect(t, r.volume("v"), 0, distinct(0, 20))
			audit(t, r.Pool)
		})
	}
}

func TestFullIntentLogOverwritesNothingThatIsNeeded(t *testing.T) {
	for _, memory := range []int64{4 * BlockSize, 1 << 20} {
		r := newRig(t, Options{}, withIntentLog, func(r *rig) { r.limits.IntentBytes = memory })
		r.commit(r.create("v"), 0, 0, 300)
		assert.True(t, "what waits fits its memory", r.ledger.Intents.Bytes() <= memory)
		r.powerCut()
		expect(t, r.volume("v"), 0, distinct(0, 300))
	}
}

func TestHalfFullIntentLogIsWrittenBackInTheBackground(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	r.commit(r.create("v"), 0, 0, 40)
	assert.True(t, "a sync is due", r.tasks("sync")[0].isDue())
	r.runTask("sync")
	assert.True(t, "it has made room", !r.ledger.Intents.HalfFull())
}

// Two writers of one content both log it, and only one's place is used.
func TestLoggedDuplicateIsNeverWrittenBack(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	a, b := r.committer(r.create("a")), r.committer(r.create("b"))
	for range 100 { // more than the log would take if they stayed in it
		content := distinct(int(r.Stats().PhysicalBlocks), 1)
		for _, c := range []committer{a, b} {
			submit(c.queue, Request{Op: OpWrite, Offset: r.Stats().PhysicalBlocks * BlockSize, Durable: true}, content)
			c.queue.Poll()
		}
		ioqueue.Drain(a.queue)
		ioqueue.Drain(b.queue)
	}
	a.close()
	b.close()
	assert.OK(t, r.ledger.Flush())
	assert.True(t, "the log is empty", !r.ledger.Intents.HalfFull())
	expect(t, r.volume("b"), 0, distinct(0, 100))
}

func TestCommittedBlockThatIsDamagedIsAnErrorNotItsEarlierContent(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	write(t, v, 0, distinct(100, 2))
	assert.OK(t, r.ledger.Flush())
	r.commit(v, 0, 0, 2)
	r.disk.Rot(files.IntentName, r.loggedAt(distinct(1, 1)))
	r.restart()
	assert.Fails(t, readError(r.volume("v"), 1), ErrDamaged)
	expect(t, r.volume("v"), 0, distinct(0, 1))
}

func TestGuestCannotForgeAnEntry(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	c := r.committer(r.create("v"))
	entry := make([]byte, BlockSize)
	assert.Must(r.files.Intents.ReadAt(entry, 0))
	writes := r.count(fakedisk.Write)
	c.write(1, entry)
	c.close()
	assert.Equal(t, "writes to the log, and to the data", [...]int{writes[files.IntentName], writes["data"]}, [...]int{0, 1})
}

func TestLoggedWriteRepairsADamagedBlock(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	c := r.committer(v)
	logged := submit(c.queue, Request{Op: OpWrite, Offset: BlockSize, Durable: true}, distinct(0, 1))
	r.on(fakedisk.Write, files.IntentName, func() error {
		r.disk.SetHook(nil)
		write(t, v, 0, distinct(0, 1))
		assert.OK(t, r.ledger.Settle())
		r.disk.Rot("data", r.blockOf(v, 0).Offset())
		assert.Fails(t, readError(v, 0), ErrDamaged)
		return nil
	})
	c.close()
	assert.OK(t, logged.err)
	r.powerCut()
	expect(t, r.volume("v"), 0, slices.Concat(distinct(0, 1), distinct(0, 1)))
}

func TestIntentLogThatRefusesWritesIsPassedBy(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	r.on(fakedisk.Write, files.IntentName, func() error { return syscall.EIO })
	r.commit(r.create("v"), 0, 0, 3)
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, 3))
}

func TestFailedWriteBackLosesNothing(t *testing.T) {
	for cause, want := range map[error]error{syscall.ENOSPC: ErrNoSpace, syscall.EIO: ErrReadOnly} {
		r := newRig(t, Options{}, withIntentLog)
		r.commit(r.create("v"), 0, 0, 3)
		r.on(fakedisk.Write, "data", func() error { return cause })
		assert.Fails(t, r.ledger.Checkpoint(), want)
		expect(t, r.volume("v"), 0, distinct(0, 3))
		r.disk.SetHook(nil)
		r.powerCut()
		expect(t, r.volume("v"), 0, distinct(0, 3))
	}
}

func TestStartThatFindsNoRoomForLoggedBlocksSaysSo(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	r.commit(r.create("v"), 0, 0, 3)
	r.kill()
	r.on(fakedisk.Read, files.IntentName, func() error {
		r.on(fakedisk.Write, "data", func() error { return syscall.ENOSPC })
		return nil
	})
	_, err := openPool(r.disk, r.options, r.limits)
	assert.Fails(t, err, ErrNoSpace)
	assert.Equal(t, "error", err.Error(),
		"the filesystem of its data is full, and the last writes before a crash wait in the intent log; nothing is lost: free 1 MiB there, then try again")
	r.restart()
	expect(t, r.volume("v"), 0, distinct(0, 3))
}

func TestFailedCommitIsNeverRetried(t *testing.T) {
	for _, name := range []string{files.IntentName, "data"} {
		r := newRig(t, Options{}, withIntentLog)
		v := r.create("v")
		write(t, v, 0, distinct(0, 1))
		r.failOnce(fakedisk.Sync, name)
		assert.Fails(t, v.Flush(), syscall.EIO)
		assert.Fails(t, v.Flush(), ErrReadOnly)
	}
}

func TestNothingIsLoggedThatMayLackRoom(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	write(t, v, 0, distinct(0, 2*space.ExtentBlocks))
	r.disk.SetRoom(0)
	assert.OK(t, errors.Join(r.ledger.Flush(), r.ledger.Measure()))
	writes := r.count(fakedisk.Write)
	r.commit(v, 0, 1000, 3)
	assert.Equal(t, "writes to the data", writes["data"], 3)
}

func TestBallastSufficesForWriteBack(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog, func(r *rig) { r.disk.AllowReflinks() })
	v := r.create("v")
	for round := range 3 { // the free blocks have been written, so that a copy shares them
		write(t, v, 0, distinct(round<<16, 2*mib))
		assert.OK(t, r.ledger.Settle())
	}
	r.commit(v, 0, 1<<20, 60)
	r.disk.Reflink()
	r.disk.SetRoom(0)
	assert.OK(t, r.ledger.Settle())
	assert.True(t, "it has taken ballast", !r.files.Ballast.Whole())
	assert.OK(t, r.DeleteVolume("v"))
}

// It may have been flushed, so its earlier content may be a wrong answer.
func TestLoggedBlockThatCannotBeReadIsNotTakenForATornWrite(t *testing.T) {
	r := newRig(t, Options{}, withIntentLog)
	v := r.create("v")
	write(t, v, 0, distinct(100, 1))
	assert.OK(t, r.ledger.Flush())
	r.dropWrites(files.JournalName)
	r.commit(v, 0, 0, 1)
	r.disk.SetDrop(nil)
	r.kill()
	r.disk.Damage(files.IntentName, r.loggedAt(distinct(0, 1)), fakedisk.Unreadable)
	for range 2 { // the first attempt leaves the page as it is
		_, err := openPool(r.disk, Options{}, r.limits)
		assert.Fails(t, err, ErrRecoveryBlocked)
	}
	damaged := r.check(CheckOptions{Repair: true}).Damaged
	assert.True(t, "a repair names it", slices.Equal(damaged, []DamagedRange{{Volume: "v", Length: BlockSize}}))
	r.open()
	assert.Fails(t, readError(r.volume("v"), 0), ErrDamaged)
}

// loggedAt returns where the intent log has a block.
func (r *rig) loggedAt(content []byte) int64 {
	log := make([]byte, r.limits.journalSize/2)
	assert.Must(assert.Must(r.disk.Open(files.IntentName, false)).ReadAt(log, 0))
	return int64(bytes.Index(log, content))
}

func TestRoomIsMeasuredAgainAfterAnIdleTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{}, withIntentLog, inBackground)
		v := r.create("v")
		write(t, v, 0, distinct(0, 2*space.ExtentBlocks))
		c := r.committer(v)
		c.commit(0, 900, 1)
		time.Sleep(time.Hour)
		r.disk.SetRoom(0)
		c.commit(0, 1000, 1)
		assert.Equal(t, "where the log has the block", r.loggedAt(distinct(1000, 1)), -1)
		r.disk.SetRoom(1 << 40)
		time.Sleep(time.Hour)
		c.commit(0, 2000, 1)
		c.close()
		assert.True(t, "it has one that finds room", r.loggedAt(distinct(2000, 1)) >= 0)
		r.close()
	})
}
