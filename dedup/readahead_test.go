package dedup

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/ioqueue"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// seekingRig has a host cache, and believes that its disk seeks.
func seekingRig(t *testing.T, hostCache int64) *rig {
	t.Helper()
	r := newRig(t, Options{HostCache: hostCache}, func(r *rig) { r.limits.IndexBytes = 64 << 20 })
	r.store.SetKind(blockstore.DiskSeeks)
	return r
}

// readEach reads blocks one after the other through one queue, as a guest would.
func readEach(t *testing.T, v *Volume, cache Cache, data []byte, blocks []int) Counters {
	t.Helper()
	before, q := v.Counters(), assert.Must(v.NewQueue(cache))
	for _, i := range blocks {
		read := readBlock(q, int64(i))
		ioqueue.Drain(q)
		assert.True(t, "the read is right", read.err == nil && bytes.Equal(read.data, data[i*BlockSize:][:BlockSize]))
	}
	assert.OK(t, q.Close())
	now := v.Counters()
	return Counters{
		DiskReads: now.DiskReads - before.DiskReads, BlocksReadAhead: now.BlocksReadAhead - before.BlocksReadAhead,
		BlocksReadCached: now.BlocksReadCached - before.BlocksReadCached, BlocksReadBorrowed: now.BlocksReadBorrowed - before.BlocksReadBorrowed,
	}
}

func inOrder(n int) (blocks []int) {
	for i := range n {
		blocks = append(blocks, i)
	}
	return blocks
}

func TestScatteredVolumeIsReadAlongTheDisk(t *testing.T) {
	const blocks = 16 * mib
	r := seekingRig(t, AutoHostCache)
	v, data := r.create("v"), distinct(0, blocks)
	writeShuffled(t, v, data)
	c := readEach(t, v, nil, data, inOrder(blocks))
	assert.True(t, fmt.Sprintf("few seeks, and nothing twice: %+v", c), c.DiskReads < 40 && c.BlocksReadAhead <= blocks+2*2*mib)
}

func TestStreamIsFollowedAlongTheVolume(t *testing.T) {
	r := seekingRig(t, AutoHostCache)
	v, data := r.create("v"), distinct(0, 8*mib)
	// Each MiB of the volume lies far from the next.
	for i := range 8 {
		write(t, v, int64(i)*mib, data[i<<20:][:1<<20])
		write(t, v, int64(100+4*i)*mib, distinct((100+4*i)*mib, 4*mib))
	}
	readEach(t, v, nil, data, inOrder(3*mib))
	assert.True(t, "what follows is on hand", r.store.Cache().Has(r.stored(v, 4*mib).Location, 0))
}

func TestRandomReadsGetNextToNoReadAhead(t *testing.T) {
	const blocks, reads = 64 * mib, 3000
	r := seekingRig(t, 1<<20)
	v, data := r.create("v"), distinct(0, blocks)
	write(t, v, 0, data)
	c := readEach(t, v, nil, data, rand.New(rand.NewPCG(1, 2)).Perm(blocks)[:reads])
	assert.True(t, fmt.Sprintf("it costs under 3%% more than a seek each: %+v", c), c.DiskReads*blockstore.SeekBlocks+c.BlocksReadAhead < reads*blockstore.SeekBlocks*103/100)
}

func TestDataThatNearlyFitsIsNotReadAheadAgainAndAgain(t *testing.T) {
	const blocks, reads = 32 * mib, 600
	r := seekingRig(t, 24<<20)
	v, data, random := r.create("v"), distinct(0, blocks), rand.New(rand.NewPCG(1, 2))
	write(t, v, 0, data)
	readEach(t, v, nil, data, random.Perm(blocks)[:reads/2])
	c := readEach(t, v, nil, data, random.Perm(blocks)[:reads])
	misses := reads - c.BlocksReadCached
	assert.True(t, fmt.Sprintf("a miss costs under two seeks: %+v", c), misses < reads/3 && c.BlocksReadAhead < misses*blockstore.SeekBlocks)
}

func TestFastDiskIsFoundOutAndNotReadAhead(t *testing.T) {
	for delay, seeks := range map[time.Duration]bool{0: false, 5 * time.Millisecond: true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, Options{HostCache: AutoHostCache})
			v, data := r.create("v"), distinct(0, 4*mib)
			write(t, v, 0, data)
			r.on(fakedisk.Read, "data", func() error { time.Sleep(delay); return nil })
			c := readEach(t, v, nil, data, inOrder(100))
			assert.Equal(t, "it seeks, and is read ahead", [...]bool{r.Stats().DiskSeeks, c.BlocksReadAhead > 0}, [...]bool{seeks, seeks})
			assert.Equal(t, "hits the second time", readEach(t, v, nil, data, inOrder(100)).BlocksReadCached, 100)
		})
	}
}

func TestVerdictOnTheDiskIsRevised(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{HostCache: AutoHostCache})
		assert.Must(r.create("v").WriteCompact(distinct(0, mib), 0))
		verdict := func(delay time.Duration, reads int64) bool {
			r.on(fakedisk.Read, "data", func() error { time.Sleep(delay); return nil })
			time.Sleep(blockstore.ProbeInterval)
			r.store.NoteMisses(reads)
			r.store.Probe(blocks.Block{})
			return r.Stats().DiskSeeks
		}
		const slow = 10 * time.Millisecond
		assert.Equal(t, "slow, fast, saturated, slow", [...]bool{verdict(slow, 0), verdict(0, 0), verdict(slow, 1_000_000), verdict(slow, 3000)},
			[...]bool{true, false, false, true})
		r.close()
	})
}

func TestStalePageOfTheHostCacheIsNeverSeen(t *testing.T) {
	for _, kind := range []blockstore.DiskKind{blockstore.DiskFast, blockstore.DiskSeeks} {
		r := seekingRig(t, AutoHostCache)
		r.store.SetKind(kind)
		v := r.create("v")
		for round := range 8 { // the places are reused
			data := distinct(round*mib, mib)
			write(t, v, 0, data)
			assert.OK(t, r.ledger.Settle())
			expect(t, v, 0, data)
		}
		assert.Equal(t, "checksum errors", r.Stats().ChecksumErrors, 0)
	}
}

func TestBadSectorInAWindowFailsOnlyItsOwnReaders(t *testing.T) {
	r := seekingRig(t, AutoHostCache)
	v, data := r.create("v"), distinct(0, mib)
	write(t, v, 0, data)
	r.disk.Rot("data", r.blockOf(v, 9).Offset())
	r.failOnce(fakedisk.Read, "data")
	readEach(t, v, nil, data, inOrder(2))
	assert.Fails(t, readError(v, 9), ErrDamaged)
	r.store.Cache().Resize(0)
	assert.Must(r.store.Mark(r.stored(v, 9), blocks.Damaged, false))
	assert.Fails(t, readError(v, 9), ErrDamaged)
}

func TestPrivateVolumeHasAHostCacheOfItsOwn(t *testing.T) {
	r := seekingRig(t, AutoHostCache)
	data := distinct(0, mib)
	write(t, r.create("a"), 0, data)
	for _, name := range []string{"private", "a", "also-private"} {
		v := r.volume("a")
		if name != "a" {
			v = assert.Must(r.Clone("a", name))
			assert.OK(t, v.SetPrivate(true))
		}
		assert.Equal(t, "disk reads of "+name, readEach(t, v, nil, data, inOrder(mib)).DiskReads, 1)
	}
}

func TestBackupOfAFastDiskLeavesTheHostCacheAlone(t *testing.T) {
	r := seekingRig(t, AutoHostCache)
	r.store.SetKind(blockstore.DiskFast)
	v, data := r.create("v"), distinct(0, mib)
	write(t, v, 0, data)
	assert.OK(t, v.ReadBlocks(t.Context(), make([]byte, len(data)), 0, nil))
	assert.Equal(t, "bytes cached", r.Stats().HostCacheUsedBytes, 0)
	expect(t, v, 0, data)
	assert.True(t, "other reads are cached", r.Stats().HostCacheUsedBytes > 0)
}

func TestGuestsAreAskedBeforeTheHostCache(t *testing.T) {
	r := seekingRig(t, AutoHostCache)
	v, data := r.create("v"), distinct(0, 1)
	write(t, v, 0, data)
	expect(t, v, 0, data)
	assert.Equal(t, "counts", readEach(t, v, &lateCache{block: data}, data, []int{0}), Counters{BlocksReadBorrowed: 1})
}

func TestHostCacheGivesWayToTheMetadata(t *testing.T) {
	r := newRig(t, Options{HostCache: AutoHostCache}, inBackground, func(r *rig) { r.limits = limitsFor(2*MinMemory, AutoHostCache) })
	v, data := assert.Must(r.CreateVolume("v", 1<<40)), distinct(0, 32*mib)
	assert.Must(v.WriteAt(data, 1<<39))
	expect(t, v, 1<<39/BlockSize, data)
	full := r.Stats().HostCacheUsedBytes
	assert.Must(scatter(v, 2000))
	assert.Eventually(t, "the background has done it", func() bool {
		s := r.Stats()
		return s.HostCacheUsedBytes < full-4<<20 && s.HostCacheBytes+s.MetadataCacheBytes+s.IndexBytes+int64(r.limits.queues.Chunks)*ioqueue.ChunkMemory <= 2*MinMemory
	})
	r.close()
}

// streamThrough reads a part of a volume in order, and calls between after each request.
func streamThrough(t *testing.T, q *Queue, part extent, between func()) {
	t.Helper()
	for _, e := range sequential(32)(part, nil) {
		read := submit(q, Request{Op: OpRead, Offset: int64(e.first) * BlockSize}, make([]byte, e.n*BlockSize))
		ioqueue.Drain(q)
		assert.OK(t, read.err)
		between()
	}
}

func openSeeking(r *rig, pages int) (*Volume, *Queue) {
	r.open()
	r.store.SetKind(blockstore.DiskSeeks)
	r.store.Cache().Resize(pages)
	v := r.volume("v")
	q := assert.Must(v.NewQueue(nil))
	r.t.Cleanup(func() { assert.OK(r.t, q.Close()) })
	return v, q
}

func TestStreamThatLosesWhatIsFetchedIsFollowedLess(t *testing.T) {
	const blocks, pages = 32 * mib, 16 * mib
	r := laidOutRig(t, blocks, 32)
	v, q := openSeeking(r, pages)
	streamThrough(t, q, extent{0, blocks}, func() { r.store.Cache().Resize(0); r.store.Cache().Resize(pages) }) // as faster readers would
	ahead := v.Counters().BlocksReadAhead
	assert.True(t, fmt.Sprintf("%d blocks were read ahead in vain", ahead), ahead < blocks*3/4)
}

func TestStreamsThatEndEarlyAreNoLongerFollowed(t *testing.T) {
	const file, files = 3 * mib, 12
	r := laidOutRig(t, 32*mib, 32)
	v, q := openSeeking(r, 0)
	for i := range files {
		r.store.Cache().Resize(0)
		r.store.Cache().Resize(16 * mib)
		streamThrough(t, q, extent{0, file}, func() {})
		followed := 0
		for l := core.LBN(file); l < file+mib; l++ {
			if r.store.Cache().Has(r.stored(v, l).Location, 0) {
				followed++
			}
		}
		if i == 0 || i == files-1 {
			assert.Equal(t, fmt.Sprintf("file %d is followed past its end", i), followed == mib, i == 0)
		}
	}
}

func TestStreamIsFollowedThroughMetadataThatIsNotInMemory(t *testing.T) {
	const blocks, warm = 32 * mib, 4 * mib
	r := laidOutRig(t, blocks, blocks)
	executor := &manual{random: rand.New(rand.NewPCG(1, 2))}
	r.limits.Pages, r.limits.executor = 64, executor
	v, q := openSeeking(r, blocks)
	background := func() {
		for executor.Step() {
			continue
		}
	}
	streamThrough(t, q, extent{0, warm}, background)
	before, loads := v.Counters(), 0
	r.disk.SetHook(func(call fakedisk.Call, name string) error {
		if call == fakedisk.Read && name != "data" {
			loads++
		}
		return nil
	})
	for _, e := range sequential(32)(extent{warm, blocks - warm}, nil) {
		read, was := submit(q, Request{Op: OpRead, Offset: int64(e.first) * BlockSize}, make([]byte, e.n*BlockSize)), loads
		for q.Poll() {
			continue
		}
		assert.True(t, fmt.Sprintf("block %d needs neither the disk nor the background", e.first), read.done && read.err == nil && loads == was)
		background()
	}
	assert.True(t, "metadata was loaded", loads > 0)
	assert.Equal(t, "blocks from the cache", v.Counters().BlocksReadCached-before.BlocksReadCached, blocks-warm)
}
