package dedup

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

func openReal(t *testing.T, dir string, o Options) *Pool {
	t.Helper()
	o.Create, o.Memory = true, MinMemory
	p, err := Open(dir, o)
	ok(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

func TestDuplicatesTakeExactlyTheirUniqueBlocks(t *testing.T) {
	dir := t.TempDir()
	p := openReal(t, dir, Options{})
	a, b := must(p.CreateVolume("a", 64<<20)), must(p.CreateVolume("b", 64<<20))
	data := append(bytes.Repeat(distinct(0, 100), 7), make([]byte, 50*BlockSize)...)
	write(t, a, 3, data)
	write(t, b, 1000, data)
	s := p.Stats()
	equal(t, "stats", [...]int64{s.PhysicalBlocks, s.LogicalBlocks, s.BlocksWritten, s.BlocksDeduplicated, s.BlocksZero},
		[...]int64{100, 1400, 1500, 1300, 100})
	ok(t, p.Close())

	p = openReal(t, dir, Options{})
	a, b = must(p.Volume("a")), must(p.Volume("b"))
	expect(t, b, 1000, data)
	write(t, a, 5000, data)
	equal(t, "physical blocks after reopening", p.Stats().PhysicalBlocks, 100)
	discard(t, a, 0, 64<<20/BlockSize)
	expect(t, b, 1000, data)
	ok(t, p.DeleteVolume("b"))
	equal(t, "physical blocks", p.Stats().PhysicalBlocks, 0)
	equal(t, "map nodes", p.nodes.InUse, 0)
	fails(t, readError(b, 0), ErrNotFound)
}

// Every background goroutine and limit is in play here, on a real disk.
func TestConcurrentWritersClonesAndDeletes(t *testing.T) {
	l := smallLimits()
	l.manual, l.pages, l.syncBlocks, l.journalSize = false, 16, 64, minJournalSize
	o := Options{Create: true}
	p := must(openPool(must(lockDir(t.TempDir(), &o)), o, l))
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			random, name := rand.New(rand.NewPCG(uint64(w), 0)), string(rune('a'+w))
			v, want := must(p.CreateVolume(name, 4<<20)), make([]byte, 4<<20)
			for i := range 150 {
				data := distinct(random.IntN(3000), 1+random.IntN(80))
				off := random.IntN(len(want)-len(data)) &^ (sectorSize<<(i%2*3) - 1)
				must(v.WriteAt(data, int64(off)))
				copy(want[off:], data)
				if i%30 == 29 {
					got := make([]byte, len(want))
					if must(must(p.Clone(name, name+"2")).ReadAt(got, 0)); !bytes.Equal(got, want) {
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
	ok(t, p.checkpointIf(always))
	audit(t, p)
	ok(t, p.Close())
}

func TestSpaceIsReusedAndGivenBack(t *testing.T) {
	r := newRig(t, Options{})
	const blocks = 8 << 20 / BlockSize
	v := r.create("v")
	for round := range 10 {
		write(t, v, 0, distinct(round*blocks, blocks))
		ok(t, r.settle())
	}
	if taken := r.disk.Taken("data"); taken > 24<<20 {
		t.Fatalf("8 MiB of data take %d bytes after ten overwrites", taken)
	}
	discard(t, v, 0, blocks)
	ok(t, r.settle())
	r.returnSpace(true)
	equal(t, "bytes taken", r.disk.Taken("data"), BlockSize)
}

func TestScatteredSpaceIsReused(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	// Each round pins every extent that it fills with one block.
	for round := range 15 {
		data := distinct(round*1024, 1024)
		write(t, v, 0, data)
		for i := range 4 {
			write(t, v, int64(2000+round*4+i), data[i*extentBytes:][:BlockSize])
		}
		ok(t, r.settle())
	}
	if taken := r.disk.Taken("data"); taken > 36<<20 {
		t.Fatalf("4 MiB of data take %d bytes", taken)
	}
	audit(t, r.Pool)
}

func TestIdlePoolGivesSpaceBackByItself(t *testing.T) {
	t.Parallel()
	l := smallLimits()
	l.manual = false
	r := newRig(t, Options{})
	r.close()
	r.limits = l
	r.open()
	write(t, r.create("v"), 0, distinct(0, 1000))
	ok(t, r.DeleteVolume("v"))
	for r.disk.Taken("data") > BlockSize {
		time.Sleep(10 * time.Millisecond) // the test's timeout is the only bound
	}
	r.close()
}

func TestRandomWritesReachTheDiskAsOne(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	q := must(v.NewQueue(nil))
	for i := range 32 {
		submit(q, Request{Op: OpWrite, Offset: int64(i) * 7777 * BlockSize}, distinct(i%16, 1))
	}
	ok(t, q.Close())
	equal(t, "disk writes", v.Counters().DiskWrites, 1)
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 16)
}

func TestPartialWritesFromTwoQueuesBothLand(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	want := distinct(1, 1)
	write(t, v, 0, distinct(0, 1))
	first, second := must(v.NewQueue(nil)), must(v.NewQueue(nil))
	submit(first, Request{Op: OpWrite}, want[:1024])
	submit(second, Request{Op: OpWrite, Offset: 1024}, want[1024:])
	for busy := true; busy; {
		busy = first.Poll()
		busy = second.Poll() || busy
	}
	ok(t, errors.Join(first.Close(), second.Close()))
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
			ok(t, v.SetPrivate(private))
			queues = append(queues, must(v.NewQueue(emptyCache{})))
		}
		r.disk.Stall(true)
		for _, q := range queues {
			reads = append(reads, submit(q, Request{Op: OpRead}, make([]byte, len(data))))
			q.Poll()
		}
		r.disk.Stall(false)
		for i, q := range queues {
			ok(t, q.Close())
			equal(t, "content is right", reads[i].err == nil && bytes.Equal(reads[i].data, data), true)
		}
		want := [...]int64{1, 8, 16}
		if private {
			want = [...]int64{3, 24, 0}
		}
		s := r.Stats()
		equal(t, "requests, blocks from disk, blocks shared", [...]int64{s.DiskReads, s.BlocksReadDisk, s.BlocksReadShared}, want)
	}
}

func TestReadOfABlockReusedMeanwhile(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	write(t, v, 0, distinct(0, 1))
	old, q := r.blockOf(v, 0), must(v.NewQueue(nil))
	r.disk.Stall(true)
	read := submit(q, Request{Op: OpRead}, make([]byte, BlockSize))
	q.Poll()
	r.disk.Stall(false)
	write(t, v, 0, distinct(1, 1))
	ok(t, r.settle())
	write(t, v, 1, distinct(2, 1024))
	equal(t, "the block was reused", must(r.blocks.get(old)).refs, 1)
	ok(t, q.Close())
	equal(t, "the read has the newer content", read.err == nil && bytes.Equal(read.data, distinct(1, 1)), true)
	equal(t, "checksum errors", r.Stats().ChecksumErrors, 0)
}

func TestCloneCopiesNothing(t *testing.T) {
	r := newRig(t, Options{})
	data := distinct(0, 2000)
	write(t, r.create("base"), 0, data)
	nodes := r.nodes.InUse
	clone, snapshot := must(r.Clone("base", "clone")), must(r.Snapshot("base", "snap"))
	equal(t, "map nodes", r.nodes.InUse, nodes)
	write(t, clone, 700, distinct(5000, 1))
	equal(t, "map nodes after one write", r.nodes.InUse, nodes+mapHeight)
	_, err := snapshot.WriteAt(data, 0)
	fails(t, err, ErrReadOnly)
	fails(t, snapshot.Resize(1<<20), ErrReadOnly)
	fails(t, snapshot.do(Request{Op: OpDiscard, Length: 1 << 20}, nil), ErrReadOnly)
	ok(t, r.DeleteVolume("base"))
	expect(t, snapshot, 0, data)
	expect(t, clone, 700, distinct(5000, 1))
	audit(t, r.Pool)
}

func TestGrowingClearsWhatAShrinkLeft(t *testing.T) {
	r := newRig(t, Options{})
	v, data := r.create("v"), distinct(0, 4)
	write(t, v, 0, data)
	// The first half of a shrink, as a crash would leave it.
	ok(t, v.update(func(s *volumeState) error { s.Size = BlockSize + sectorSize; return nil }))
	ok(t, v.Resize(1<<20))
	clear(data[BlockSize+sectorSize:])
	expect(t, v, 0, data)
}

func TestNextData(t *testing.T) {
	r := newRig(t, Options{})
	v := must(r.CreateVolume("v", 16<<40))
	write(t, v, 505, distinct(0, 10))
	write(t, v, 1<<31, distinct(0, 1))
	for _, v := range []*Volume{v, must(r.StageSnapshot("v"))} {
		var runs [4]int64
		var err error
		runs[0], runs[1], err = v.NextData(0)
		ok(t, err)
		runs[2], runs[3], err = v.NextData(runs[1])
		ok(t, err)
		equal(t, "runs", runs, [...]int64{505 * BlockSize, 515 * BlockSize, 1 << 43, 1<<43 + BlockSize})
		_, _, err = v.NextData(runs[3])
		fails(t, err, io.EOF)
	}
	equal(t, "visible volumes", len(r.Volumes()), 1)
}

func TestBadVolumeInput(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("taken")
	for _, name := range []string{"", "../x", "a b", "-x", ".x", "x\n", strings.Repeat("x", 65)} {
		_, err := r.CreateVolume(name, 1<<20)
		fails(t, err, ErrInvalid)
	}
	for _, size := range []int64{0, -512, 1000, maxVolumeSize + 512} {
		_, err := r.CreateVolume("v", size)
		fails(t, err, ErrInvalid)
		fails(t, v.Resize(size), ErrInvalid)
	}
	_, err := r.Clone("taken", "taken")
	fails(t, err, ErrExists)
	_, err = r.Clone("absent", "new")
	fails(t, err, ErrNotFound)
	for _, off := range []int64{-1, 1<<30 - 1, 1<<63 - 1} {
		_, err = v.WriteAt(distinct(0, 1), off)
		fails(t, err, ErrInvalid)
	}
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
}

func TestOpenRefusals(t *testing.T) {
	dir, other := t.TempDir(), t.TempDir()
	_, err := Open(dir, Options{})
	fails(t, err, ErrNoPool)
	p := openReal(t, dir, Options{})
	_, err = Open(dir, Options{})
	fails(t, err, ErrInUse)
	ok(t, errors.Join(p.Close(), openReal(t, other, Options{}).Close()))

	refused := func(dir string, o Options, want string) {
		t.Helper()
		before := must(os.ReadFile(o.Data))
		o.Create = true
		if _, err := Open(dir, o); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
		equal(t, "the device is untouched", bytes.Equal(before, must(os.ReadFile(o.Data))), true)
	}
	refused(dir, Options{Data: filepath.Join(other, "data"), Force: true}, "the data of another pool")
	used := filepath.Join(t.TempDir(), "used")
	ok(t, os.WriteFile(used, append(make([]byte, 8<<20), distinct(0, 1)...), 0o600))
	refused(t.TempDir(), Options{Data: used}, "--force")
	refused(dir, Options{Data: used}, "lacks this pool's label")
	equal(t, "free blocks", openReal(t, t.TempDir(), Options{Data: used, Force: true}).Stats().FreeBlocks, 7*extentBlocks)

	// Without its superblocks a pool must not be mistaken for an empty directory.
	ok(t, errors.Join(os.Remove(filepath.Join(dir, superNames[0])), os.Remove(filepath.Join(dir, superNames[1]))))
	refused(dir, Options{Data: filepath.Join(dir, "data"), Force: true}, "neither superblock")
}

func TestPoolAndDataCanMove(t *testing.T) {
	root := t.TempDir()
	dir, moved, data := filepath.Join(root, "pool"), filepath.Join(root, "moved"), filepath.Join(root, "data")
	p := openReal(t, dir, Options{})
	write(t, must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 3))
	ok(t, errors.Join(p.Close(), os.Rename(dir, moved)))
	for _, entry := range must(os.ReadDir(moved)) {
		equal(t, "mode of "+entry.Name(), must(entry.Info()).Mode(), 0o600)
	}
	ok(t, errors.Join(openReal(t, moved, Options{}).Close(), os.Rename(filepath.Join(moved, "data"), data)))
	ok(t, openReal(t, moved, Options{Data: data}).Close())
	expect(t, must(openReal(t, moved, Options{}).Volume("v")), 0, distinct(0, 3))
}

func TestQueueAllocatesNothingPerRequest(t *testing.T) {
	p := openReal(t, t.TempDir(), Options{})
	q := must(must(p.CreateVolume("v", 1<<20)).NewQueue(emptyCache{}))
	payload := &slicePayload{data: distinct(0, 8)}
	var r Request
	var serial uint64
	allocations := testing.AllocsPerRun(200, func() {
		for _, op := range [...]Op{OpWrite, OpRead} {
			serial++
			le.PutUint64(payload.data, serial)
			r = Request{Op: op, Length: int64(len(payload.data)), Payload: payload}
			for q.Submit(&r); q.outstanding > 0; {
				q.Poll()
			}
		}
	})
	ok(t, errors.Join(payload.err, q.Close()))
	equal(t, "allocations", allocations, 0)
}

func TestMetadataIsPagedWithinItsBudget(t *testing.T) {
	r := newRig(t, Options{})
	r.close()
	r.limits.pages = 32
	r.open()
	v := r.create("v")
	for i := range 400 {
		write(t, v, int64(i)*pageWords, distinct(i, 1)) // a leaf each
	}
	for i := range 400 {
		expect(t, v, int64(i)*pageWords, distinct(i, 1))
	}
	if got := r.Stats().MetadataCacheBytes; got > 40*BlockSize {
		t.Fatalf("%d bytes of metadata are in memory", got)
	}
}

func TestBudgetIsDividedWithoutExcess(t *testing.T) {
	for memory := int64(MinMemory); memory <= maxMemory; memory *= 4 {
		l := limitsFor(memory)
		if total := int64(l.pages)*BlockSize + int64(l.chunks)*chunkBytes + l.indexBytes; total > memory || l.chunks == 0 {
			t.Fatalf("a budget of %d becomes %+v", memory, l)
		}
	}
}

func TestDeepReadsStarveNothing(t *testing.T) {
	r := newRig(t, Options{})
	r.close()
	r.limits.chunks = 2 * maxQueueChunks
	r.open()
	v := r.create("v")
	write(t, v, 0, distinct(0, 2001))
	q := must(v.NewQueue(nil))
	reads := make([]*pending, 1000)
	var late []*pending
	for pass := 0; len(late) == 0 || !late[0].done || !late[1].done; pass++ {
		equal(t, "still within a few rounds of all requests", pass < 2000, true)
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
	ok(t, q.Close())
}

func TestFrequentFlushesPrimeNewExtents(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	q := must(v.NewQueue(nil))
	writes := 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Write && name == "data" {
			writes++
		}
		return nil
	})
	const blocks = extentBlocks + 10
	for i := range blocks {
		submit(q, Request{Op: OpWrite, Offset: int64(i) * BlockSize, Durable: true}, distinct(i, 1))
		q.drain()
	}
	ok(t, q.Close())
	equal(t, "calls beyond the writes: one preallocation and one priming", writes-blocks, 2)
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, blocks))
	audit(t, r.Pool)
}
