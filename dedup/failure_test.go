package dedup

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

func TestFullPool(t *testing.T) {
	for name, fill := range map[string]func(*testing.T) *rig{
		"limit": func(t *testing.T) *rig { return newRig(t, Options{MaxData: 12 << 20}) },
		"host filesystem": func(t *testing.T) *rig {
			r := newRig(t, Options{})
			r.disk.SetRoom(hostReserve + 14<<20)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := fill(t)
			v, other := r.create("v"), r.create("other")
			write(t, other, 0, distinct(1<<20, 300))
			var n int64
			for ; ; n += 16 {
				warned := r.logged("low on space")
				if _, err := v.WriteAt(distinct(int(n), 16), n*BlockSize); err != nil {
					fails(t, err, ErrNoSpace)
					equal(t, "warned beforehand", warned > 0, true)
					break
				}
			}
			r.disk.SetRoom(0) // someone else takes what was left
			equal(t, "failures logged", r.logged("no space left"), 1)

			expect(t, v, 0, distinct(0, int(n)))
			write(t, v, 100_000, distinct(0, 600))
			clone := must(r.Clone("v", "clone"))
			discard(t, clone, 5, 1)
			ok(t, errors.Join(r.DeleteVolume("clone"), r.checkpointIf(always), r.DeleteVolume("other")))
			write(t, v, 200_000, distinct(2<<20, 250))
			discard(t, v, 1000, 100)
			write(t, v, 210_000, distinct(3<<20, 100))
			ok(t, v.Flush())

			r.powerCut()
			expect(t, r.volume("v"), 200_000, distinct(2<<20, 250))
			audit(t, r.Pool)
		})
	}
}

func TestWritingResumesWhenTheHostHasRoom(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	r.disk.SetRoom(0)
	_, err := v.WriteAt(distinct(0, 1), 0)
	fails(t, err, ErrNoSpace)
	r.disk.SetRoom(1 << 30)
	write(t, v, 0, distinct(0, 1))
}

func (r *rig) failOnce(call fakedisk.Call, name string) {
	r.disk.SetHook(func(c fakedisk.Call, n string) error {
		if c != call || n != name {
			return nil
		}
		r.disk.SetHook(nil)
		return syscall.EIO
	})
}

func TestFailedSyncIsNeverRetried(t *testing.T) {
	for _, name := range []string{"data", "journal", "maps", "superblock.1"} {
		r := newRig(t, Options{})
		v := r.create("v")
		write(t, v, 0, distinct(0, 4))
		r.failOnce(fakedisk.Sync, name)
		fails(t, errors.Join(v.Flush(), r.checkpointIf(always)), syscall.EIO)

		fails(t, v.Flush(), ErrReadOnly)
		_, err := v.WriteAt(distinct(0, 1), 0)
		fails(t, err, ErrReadOnly)
		fails(t, r.DeleteVolume("v"), ErrReadOnly)
		expect(t, v, 0, distinct(0, 4))
		equal(t, "the stats say why", strings.Contains(r.Stats().ReadOnlyCause, "input/output error"), true)
		equal(t, "log lines", r.logged("read-only"), 1)
	}
}

func TestFailedDataWriteFailsOneRequest(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	r.failOnce(fakedisk.Write, "data")
	_, err := v.WriteAt(distinct(1, 1), 0)
	fails(t, err, syscall.EIO)
	expect(t, v, 0, distinct(0, 1))
	write(t, v, 0, distinct(1, 1))
	ok(t, r.settle())
	equal(t, "blocks held", r.space.heldBlocks, 0)
}

func TestDamagedBlockFailsAloneAndIsRepairedByAWrite(t *testing.T) {
	r := newRig(t, Options{})
	a, b := r.create("a"), r.create("b")
	write(t, a, 10, distinct(0, 3))
	ok(t, r.settle())
	r.disk.Rot("data", r.blockOf(a, 11).offset()+100)

	buf := make([]byte, BlockSize)
	_, err := a.ReadAt(buf, 11*BlockSize)
	fails(t, err, ErrDamaged)
	equal(t, "no byte reached the reader", isZero(buf), true)
	expect(t, a, 10, distinct(0, 1))
	expect(t, a, 12, distinct(2, 1))
	equal(t, "log lines", r.logs.FilterField(zap.String("volume", "a")).FilterField(zap.Int64("offset", 11*BlockSize)).Len(), 1)

	r.kill()
	r.open()
	equal(t, "damaged blocks", r.Stats().DamagedBlocks, 1)
	a, b = r.volume("a"), r.volume(b.state.Name)
	write(t, b, 0, distinct(1, 1))
	expect(t, b, 0, distinct(1, 1))
	expect(t, a, 10, distinct(0, 3))
	s := r.Stats()
	equal(t, "damaged, repaired, physical", [...]int64{s.DamagedBlocks, s.BlocksRepaired, s.PhysicalBlocks}, [...]int64{0, 1, 3})
}

func TestUnrepairableBlockIsNotShared(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	r.disk.Rot("data", r.blockOf(v, 0).offset())
	fails(t, readError(v, 0), ErrDamaged)
	r.failOnce(fakedisk.Write, "data")
	write(t, v, 1, distinct(0, 1))
	expect(t, v, 1, distinct(0, 1))
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2)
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
		r.disk.Rot("data", r.blockOf(v, 0).offset())
		if misses == 0 {
			fails(t, readError(v, 0), ErrDamaged)
		}
		q := must(v.NewQueue(&lateCache{block: data, misses: misses}))
		read := submit(q, Request{Op: OpRead}, make([]byte, BlockSize))
		ok(t, q.Close())
		equal(t, "the read is right", read.err == nil && bytes.Equal(read.data, data), true)
		expect(t, v, 0, data)
		equal(t, "repaired blocks", r.Stats().BlocksRepaired, 1)
	}
}

func TestVerifyDuplicates(t *testing.T) {
	r := newRig(t, Options{VerifyDuplicates: true})
	r.hash = func(block []byte) Fingerprint { return Fingerprint(block) } // sees 16 bytes only
	v, data := r.create("v"), bytes.Repeat(distinct(0, 1), 3)
	data[2*BlockSize+999]++
	write(t, v, 0, data)
	expect(t, v, 0, data)
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2)

	// A cached copy cannot be told from its twin, so it is not used.
	q := must(v.NewQueue(&lateCache{block: data}))
	read := submit(q, Request{Op: OpRead, Offset: 2 * BlockSize}, make([]byte, BlockSize))
	ok(t, q.Close())
	equal(t, "the read is right", bytes.Equal(read.data, data[2*BlockSize:]), true)

	// Comparing also finds damage that no read has met.
	write(t, v, 5, distinct(7, 1))
	r.disk.Rot("data", r.blockOf(v, 5).offset())
	write(t, v, 6, distinct(7, 1))
	expect(t, v, 5, bytes.Repeat(distinct(7, 1), 2))
	audit(t, r.Pool)
}

// The flush makes the block's release durable, but not yet the word that it is.
// Recovery would then check the record that stored the block against whatever
// had replaced it, and end the journal before a flushed write.
func TestFlushedWriteSurvivesReuseOfTheBlockItReplaced(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 1, distinct(1<<20, 4*extentBlocks))
	discard(t, v, 1, 4*extentBlocks)
	write(t, v, 1, distinct(2, 1))
	ok(t, v.Flush())
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Write && name == journalName {
			return fakedisk.ErrCrashed
		}
		return nil
	})
	q := must(v.NewQueue(nil))
	submit(q, Request{Op: OpWrite, Offset: 1 << 20}, distinct(3, 4*extentBlocks))
	ok(t, q.Close())
	r.disk.SetHook(nil)
	r.kill()
	r.open()
	expect(t, r.volume("v"), 1, distinct(2, 1))
}

func TestDeletionNeedsNoSpareNodes(t *testing.T) {
	r := newRig(t, Options{})
	v, other := must(r.CreateVolume("v", 1<<40)), r.create("other")
	write(t, other, 0, distinct(0, 10))
	const leaves = spareNodesWanted + 3*groupPages
	for i := range int64(leaves) {
		write(t, v, i*pageWords, distinct(0, 2))
	}
	clone := must(r.Clone("v", "clone"))
	r.disk.SetRoom(0)
	var err error
	for i := int64(0); i < leaves && err == nil; i++ {
		err = clone.do(Request{Op: OpDiscard, Offset: i * pageWords * BlockSize, Length: BlockSize}, nil)
	}
	fails(t, err, ErrNoSpace)
	discard(t, other, 0, 5)
	write(t, other, 5, make([]byte, 5*BlockSize))
	ok(t, errors.Join(r.DeleteVolume("clone"), r.DeleteVolume("v")))
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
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
		equal(t, "the lock is free", r.mu.TryLock(), true)
		r.mu.Unlock()
		return syscall.EIO
	})
	for range 10 {
		fails(t, readError(v, 0), ErrDamaged)
	}
	equal(t, "disk reads", reads, 11)
}

func TestWriteWaitsForSpaceBeingGivenBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, disk: fakedisk.New(1), options: Options{Create: true}, limits: smallLimits()}
		ok(t, must(r.disk.Open("data", true)).Allocate(0, minCapacity))
		r.open()
		defer r.kill()
		v, data := r.create("v"), distinct(0, 3*extentBlocks)
		write(t, v, 0, data)
		discard(t, v, 0, 3*extentBlocks)
		ok(t, r.settle())
		r.disk.SetHook(func(fakedisk.Call, string) error {
			r.disk.SetHook(nil)
			time.Sleep(time.Second)
			return nil
		})
		go r.returnSpace(true)
		synctest.Wait()
		write(t, v, 0, data)
		expect(t, v, 0, data)
	})
}
