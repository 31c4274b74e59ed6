package dedup

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ioqueue"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func openReal(t *testing.T, dir string, o Options) *Pool {
	t.Helper()
	o.Create, o.Memory = true, MinMemory
	p, err := Open(dir, o)
	assert.OK(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func TestDuplicatesTakeExactlyTheirUniqueBlocks(t *testing.T) {
	dir := t.TempDir()
	p := openReal(t, dir, Options{})
	a, b := assert.Must(p.CreateVolume("a", 64<<20)), assert.Must(p.CreateVolume("b", 64<<20))
	data := append(bytes.Repeat(distinct(0, 100), 7), make([]byte, 50*BlockSize)...)
	write(t, a, 3, data)
	write(t, b, 1000, data)
	s := p.Stats()
	assert.Equal(t, "stats", [...]int64{s.PhysicalBlocks, s.LogicalBlocks, s.BlocksWritten, s.BlocksDeduplicated, s.BlocksZero},
		[...]int64{100, 1400, 1500, 1300, 100})
	assert.OK(t, p.Close())

	p = openReal(t, dir, Options{})
	a, b = assert.Must(p.Volume("a")), assert.Must(p.Volume("b"))
	expect(t, b, 1000, data)
	write(t, a, 5000, data)
	assert.Equal(t, "physical blocks after reopening", p.Stats().PhysicalBlocks, 100)
	discard(t, a, 0, 64<<20/BlockSize)
	expect(t, b, 1000, data)
	assert.OK(t, p.DeleteVolume("b"))
	assert.Equal(t, "physical blocks", p.Stats().PhysicalBlocks, 0)
	assert.Equal(t, "map nodes", p.meta().Maps.InUse, 0)
	assert.Fails(t, readError(b, 0), ErrNotFound)
}

// Every background goroutine and limit is in play here, on a real disk.
func TestConcurrentWritersClonesAndDeletes(t *testing.T) {
	l := smallLimits()
	l.executor, l.Pages, l.SyncBlocks, l.journalSize = background.Goroutines{}, 16, 64, journal.MinSize
	o := Options{Create: true}
	p := assert.Must(openPool(assert.Must(lockDir(t.TempDir(), &o)), o, l))
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			random, name := rand.New(rand.NewPCG(uint64(w), 0)), string(rune('a'+w))
			v, want := assert.Must(p.CreateVolume(name, 4<<20)), make([]byte, 4<<20)
			for i := range 150 {
				data := distinct(random.IntN(3000), 1+random.IntN(80))
				off := random.IntN(len(want)-len(data)) &^ (catalog.SectorSize<<(i%2*3) - 1)
				assert.Must(v.WriteAt(data, int64(off)))
				copy(want[off:], data)
				if i%30 == 29 {
					got := make([]byte, len(want))
					if assert.Must(assert.Must(p.Clone(name, name+"2")).ReadAt(got, 0)); !bytes.Equal(got, want) {
						t.Error("a clone differs from its source")
					}
					if err := p.DeleteVolume(name + "2"); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	writers.Wait()
	assert.OK(t, p.ledger.Checkpoint())
	audit(t, p)
	assert.OK(t, p.Close())
}

func TestSpaceIsReusedAndGivenBack(t *testing.T) {
	r := newRig(t, Options{})
	const blocks = 8 << 20 / BlockSize
	v := r.create("v")
	for round := range 10 {
		write(t, v, 0, distinct(round*blocks, blocks))
		assert.OK(t, r.ledger.Settle())
	}
	if taken := r.disk.Taken("data"); taken > 24<<20 {
		t.Fatalf("8 MiB of data take %d bytes after ten overwrites", taken)
	}
	discard(t, v, 0, blocks)
	assert.OK(t, r.ledger.Settle())
	r.giveBackAll()
	assert.Equal(t, "bytes taken", r.disk.Taken("data"), 2*BlockSize)
}

func TestScatteredSpaceIsReused(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	// Each round pins every extent that it fills with one block.
	for round := range 15 {
		data := distinct(round*1024, 1024)
		write(t, v, 0, data)
		for i := range 4 {
			write(t, v, int64(2000+round*4+i), data[i*space.ExtentBytes:][:BlockSize])
		}
		assert.OK(t, r.ledger.Settle())
	}
	if taken := r.disk.Taken("data"); taken > 36<<20 {
		t.Fatalf("4 MiB of data take %d bytes", taken)
	}
	audit(t, r.Pool)
}

func TestIdlePoolGivesSpaceBackByItself(t *testing.T) {
	t.Parallel()
	r := newRig(t, Options{}, inBackground)
	write(t, r.create("v"), 0, distinct(0, 1000))
	assert.OK(t, r.DeleteVolume("v"))
	assert.Eventually(t, "the background has done it", func() bool { return r.disk.Taken("data") == 2*BlockSize })
	r.close()
}

func TestRandomWritesReachTheDiskAsOne(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	q := assert.Must(v.NewQueue(nil))
	for i := range 32 {
		submit(q, Request{Op: OpWrite, Offset: int64(i) * 7777 * BlockSize}, distinct(i%16, 1))
	}
	assert.OK(t, q.Close())
	assert.Equal(t, "disk writes", v.Counters().DiskWrites, 1)
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 16)
}

func TestPartialWritesFromTwoQueuesBothLand(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	want := distinct(1, 1)
	write(t, v, 0, distinct(0, 1))
	first, second := assert.Must(v.NewQueue(nil)), assert.Must(v.NewQueue(nil))
	submit(first, Request{Op: OpWrite}, want[:1024])
	submit(second, Request{Op: OpWrite, Offset: 1024}, want[1024:])
	for busy := true; busy; {
		busy = first.Poll()
		busy = second.Poll() || busy
	}
	assert.OK(t, errors.Join(first.Close(), second.Close()))
	expect(t, v, 0, want)
}

type emptyCache struct{}

func (emptyCache) Expect([]Fingerprint)            {}
func (emptyCache) Borrow(Fingerprint, []byte) bool { return false }

func TestConcurrentMissesShareOneRead(t *testing.T) {
	for _, private := range []bool{false, true} {
		r := newRig(t, Options{})
		data := distinct(0, 8)
		var queues []*Queue
		var reads []*pending
		for _, name := range []string{"a", "b", "c"} {
			v := r.create(name)
			write(t, v, 0, data)
			assert.OK(t, v.SetPrivate(private))
			queues = append(queues, assert.Must(v.NewQueue(emptyCache{})))
		}
		r.disk.Stall(true)
		for _, q := range queues {
			reads = append(reads, submit(q, Request{Op: OpRead}, make([]byte, len(data))))
			q.Poll()
		}
		r.disk.Stall(false)
		for i, q := range queues {
			assert.OK(t, q.Close())
			assert.True(t, "content is right", reads[i].err == nil && bytes.Equal(reads[i].data, data))
		}
		want := [...]int64{1, 8, 16}
		if private {
			want = [...]int64{3, 24, 0}
		}
		s := r.Stats()
		assert.Equal(t, "requests, blocks from disk, blocks shared", [...]int64{s.DiskReads, s.BlocksReadDisk, s.BlocksReadShared}, want)
	}
}

func TestReadOfABlockReusedMeanwhile(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	old, q := r.blockOf(v, 0), assert.Must(v.NewQueue(nil))
	r.disk.Stall(true)
	read := submit(q, Request{Op: OpRead}, make([]byte, BlockSize))
	q.Poll()
	r.disk.Stall(false)
	write(t, v, 0, distinct(1, 1))
	assert.OK(t, r.ledger.Settle())
	write(t, v, 1, distinct(2, 1))
	assert.Equal(t, "the place was reused", r.blockOf(v, 1), old)
	assert.OK(t, q.Close())
	assert.True(t, "the read has the newer content", read.err == nil && bytes.Equal(read.data, distinct(1, 1)))
	assert.Equal(t, "checksum errors", r.Stats().ChecksumErrors, 0)
}

func TestCloneCopiesNothing(t *testing.T) {
	r := newRig(t, Options{})
	data := distinct(0, 2000)
	write(t, r.create("base"), 0, data)
	nodes := r.meta().Maps.InUse
	clone, snapshot := assert.Must(r.Clone("base", "clone")), assert.Must(r.Snapshot("base", "snap"))
	assert.Equal(t, "map nodes", r.meta().Maps.InUse, nodes)
	write(t, clone, 700, distinct(5000, 1))
	assert.Equal(t, "map nodes after one write", r.meta().Maps.InUse, nodes+maps.Height)
	_, err := snapshot.WriteAt(data, 0)
	assert.Fails(t, err, ErrReadOnly)
	assert.Fails(t, snapshot.Resize(1<<20), ErrReadOnly)
	assert.Fails(t, snapshot.do(Request{Op: OpDiscard, Length: 1 << 20}, nil), ErrReadOnly)
	assert.OK(t, r.DeleteVolume("base"))
	expect(t, snapshot, 0, data)
	expect(t, clone, 700, distinct(5000, 1))
	audit(t, r.Pool)
}

func TestGrowingClearsWhatAShrinkLeft(t *testing.T) {
	r := newRig(t, Options{})
	v, data := r.create("v"), distinct(0, 4)
	write(t, v, 0, data)
	// The first half of a shrink, as a crash would leave it.
	assert.OK(t, v.inner.Update(func(s *catalog.Volume) error { s.Size = BlockSize + catalog.SectorSize; return nil }))
	assert.OK(t, v.Resize(1<<20))
	clear(data[BlockSize+catalog.SectorSize:])
	expect(t, v, 0, data)
}

func TestNextData(t *testing.T) {
	r := newRig(t, Options{})
	v := assert.Must(r.CreateVolume("v", 16<<40))
	write(t, v, 505, distinct(0, 10))
	write(t, v, 1<<31, distinct(0, 1))
	for _, v := range []*Volume{v, assert.Must(r.StageSnapshot("v"))} {
		var runs [4]int64
		var err error
		runs[0], runs[1], err = v.NextData(0)
		assert.OK(t, err)
		runs[2], runs[3], err = v.NextData(runs[1])
		assert.OK(t, err)
		assert.Equal(t, "runs", runs, [...]int64{505 * BlockSize, 515 * BlockSize, 1 << 43, 1<<43 + BlockSize})
		_, _, err = v.NextData(runs[3])
		assert.Fails(t, err, io.EOF)
	}
	assert.Equal(t, "visible volumes", len(r.Volumes()), 1)
}

func TestBadVolumeInput(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("taken")
	for _, name := range []string{"", "../x", "a b", "-x", ".x", "x\n", strings.Repeat("x", 65)} {
		_, err := r.CreateVolume(name, 1<<20)
		assert.Fails(t, err, ErrInvalid)
	}
	for _, size := range []int64{0, -512, 1000, catalog.MaxSize + 512} {
		_, err := r.CreateVolume("v", size)
		assert.Fails(t, err, ErrInvalid)
		assert.Fails(t, v.Resize(size), ErrInvalid)
	}
	_, err := r.Clone("taken", "taken")
	assert.Fails(t, err, ErrExists)
	_, err = r.Clone("absent", "new")
	assert.Fails(t, err, ErrNotFound)
	for _, off := range []int64{-1, 1<<30 - 1, 1<<63 - 1} {
		_, err = v.WriteAt(distinct(0, 1), off)
		assert.Fails(t, err, ErrInvalid)
	}
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
}

func TestQueueAllocatesNothingPerRequest(t *testing.T) {
	p := openReal(t, t.TempDir(), Options{})
	q := assert.Must(assert.Must(p.CreateVolume("v", 1<<20)).NewQueue(emptyCache{}))
	payload := &slicePayload{data: distinct(0, 8)}
	var r Request
	var serial uint64
	allocations := testing.AllocsPerRun(200, func() {
		for _, op := range [...]Op{OpWrite, OpRead} {
			serial++
			core.LE.PutUint64(payload.data, serial)
			r = Request{Op: op, Length: int64(len(payload.data)), Payload: payload}
			for q.Submit(&r); outstanding(q) > 0; {
				q.Poll()
			}
		}
	})
	assert.OK(t, errors.Join(payload.err, q.Close()))
	assert.Equal(t, "allocations", allocations, 0)
}

func TestMetadataIsPagedWithinItsBudget(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.Pages = 32 })
	v := r.create("v")
	for i := range 400 {
		write(t, v, int64(i)*maps.Ways, distinct(i, 1)) // a leaf each
	}
	for i := range 400 {
		expect(t, v, int64(i)*maps.Ways, distinct(i, 1))
	}
	if got := r.Stats().MetadataCacheBytes; got > 40*BlockSize {
		t.Fatalf("%d bytes of metadata are in memory", got)
	}
}

func TestDeepReadsStarveNothing(t *testing.T) {
	r := newRig(t, Options{}, func(r *rig) { r.limits.queues.Chunks = 2 * ioqueue.MaxQueueChunks })
	v := r.create("v")
	write(t, v, 0, distinct(0, 2001))
	q := assert.Must(v.NewQueue(nil))
	reads := make([]*pending, 1000)
	var late []*pending
	for pass := 0; len(late) == 0 || !late[0].done || !late[1].done; pass++ {
		assert.True(t, "still within a few rounds of all requests", pass < 2000)
		for i, read := range reads {
			if read == nil || read.done {
				reads[i] = submit(q, Request{Op: OpRead, Offset: int64(2*i) * BlockSize}, make([]byte, BlockSize))
			}
		}
		if q.Poll(); pass == 10 {
			late = append(late, submit(q, Request{Op: OpWrite, Offset: 1 << 29}, distinct(5000, 1)),
				submit(q, Request{Op: OpRead, Offset: 2000 * BlockSize}, make([]byte, BlockSize)))
		}
	}
	assert.OK(t, q.Close())
}

func TestSlowDiskIsSyncedEachTickAndProvenWhenQuiet(t *testing.T) {
	r := newRig(t, Options{}, syncingSlowly)
	v, syncs := r.create("v"), 0
	r.on(fakedisk.Sync, "journal", func() error { syncs++; return nil })
	for i := range 10 {
		write(t, v, int64(i), distinct(i, 1))
		r.runTask("settle")
	}
	assert.Equal(t, "syncs while it is written", syncs, 10)
	for ticks := 1; r.runTask("settle"); ticks++ {
		assert.True(t, "it comes to rest", ticks < 5)
	}
	assert.Equal(t, "syncs in all", syncs, 11)
	assert.True(t, "it is settled", r.meta().Settled())
}
