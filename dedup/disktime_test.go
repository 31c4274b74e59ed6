package dedup

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/testkit/assert"
)

// A diskClock adds up the time that a disk with one head would take for the reads of
// the data. Its unit is the time to transfer a block.
type diskClock struct {
	diskio.FS
	head, time int64
}

func (c *diskClock) read(off int64, bytes int) {
	first, n := off/BlockSize, int64(bytes/BlockSize)
	seek := first - c.head
	if seek < 0 || seek > blockstore.SeekBlocks {
		seek = blockstore.SeekBlocks
	}
	c.head, c.time = first+n, c.time+seek+n
}

func (c *diskClock) OpenDevice(path string, create bool) (diskio.Device, error) {
	d, err := c.FS.OpenDevice(path, create)
	if err != nil || path != "data" {
		return d, err
	}
	return clockedDevice{d, c}, nil
}

type clockedDevice struct {
	diskio.Device
	clock *diskClock
}

func (d clockedDevice) ReadAt(p []byte, off int64) (int, error) {
	d.clock.read(off, len(p))
	return d.Device.ReadAt(p, off)
}

func (d clockedDevice) NewRing() (diskio.Ring, error) {
	ring, err := d.Device.NewRing()
	return clockedRing{ring, d.clock}, err
}

type clockedRing struct {
	diskio.Ring
	clock *diskClock
}

func (r clockedRing) Start(op *diskio.Op) {
	if !op.Write {
		bytes := 0
		for _, b := range op.Buffers {
			bytes += len(b)
		}
		r.clock.read(op.Offset, bytes)
	}
	r.Ring.Start(op)
}

// An extent is in blocks.
type extent struct{ first, n int }

// A readPattern returns the reads of a guest that has a part of a volume to itself.
type readPattern func(part extent, random *rand.Rand) []extent

// sequential reads all of the part, this many blocks at a time.
func sequential(each int) readPattern {
	return func(part extent, _ *rand.Rand) (reads []extent) {
		for at := 0; at+each <= part.n; at += each {
			reads = append(reads, extent{part.first + at, each})
		}
		return reads
	}
}

// someFiles reads, in no order, one in every few runs of a size.
func someFiles(oneIn, size, each int) readPattern {
	return func(part extent, random *rand.Rand) (reads []extent) {
		for _, i := range random.Perm(part.n / size)[:max(part.n/size/oneIn, 1)] {
			reads = append(reads, sequential(each)(extent{part.first + i*size, size}, random)...)
		}
		return reads
	}
}

// A readLoad is guests that each have one read of the volume "v" under way.
type readLoad struct {
	guests, blocks int // of the volume, which they divide
	pattern        readPattern
}

// run opens the rig's pool, which must be closed, with a cold host cache of some pages.
func (l readLoad) run(t *testing.T, r *rig, kind blockstore.DiskKind, pages int) (diskTime float64) {
	t.Helper()
	clock, random := &diskClock{FS: r.disk}, rand.New(rand.NewPCG(1, 2))
	limits, executor := r.limits, &manual{random: random}
	limits.executor, limits.queues.Chunks = executor, 4*l.guests
	r.Pool = assert.Must(openPool(clock, r.options, limits))
	defer r.close()
	r.store.SetKind(kind)
	r.store.Cache().Resize(pages)
	type guest struct {
		queue  *Queue
		reads  []extent
		read   *pending
		buffer []byte
	}
	var guests []*guest
	for i := range l.guests {
		reads := l.pattern(extent{i * (l.blocks / l.guests), l.blocks / l.guests}, random)
		guests = append(guests, &guest{assert.Must(r.volume("v").NewQueue(nil)), reads, &pending{done: true}, make([]byte, reads[0].n*BlockSize)})
	}
	for len(guests) > 0 {
		random.Shuffle(len(guests), func(i, j int) { guests[i], guests[j] = guests[j], guests[i] })
		guests = slices.DeleteFunc(guests, func(g *guest) bool {
			if assert.OK(t, g.read.err); g.read.done && len(g.reads) == 0 {
				assert.OK(t, g.queue.Close())
				return true
			}
			if g.read.done {
				g.read, g.reads = submit(g.queue, Request{Op: OpRead, Offset: int64(g.reads[0].first) * BlockSize}, g.buffer), g.reads[1:]
			}
			for g.queue.Poll() {
				continue
			}
			return false
		})
		for executor.Step() {
			continue
		}
	}
	return float64(clock.time)
}

// laidOutRig returns a closed pool whose volume "v" lies on the disk in pieces of some
// blocks, in no order.
func laidOutRig(t *testing.T, blocks, piece int) *rig {
	t.Helper()
	r := newRig(t, Options{HostCache: AutoHostCache}, func(r *rig) { r.limits.IndexBytes, r.limits.Pages, r.limits.journalSize = 256<<20, 4096, 16<<20 })
	v := r.create("v")
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(blocks / piece) {
		write(t, v, int64(i*piece), distinct(i*piece, piece))
	}
	r.close()
	return r
}

// atMost fails if, with any of some sizes of cache, read-ahead takes more than a share of
// the disk time that the load needs without.
func (l readLoad) atMost(t *testing.T, r *rig, name string, share float64, pages ...int) {
	t.Helper()
	without := l.run(t, r, blockstore.DiskFast, 0) // it reads no block twice
	for _, n := range pages {
		ratio := l.run(t, r, blockstore.DiskSeeks, n) / without
		outcome := fmt.Sprintf("%s, %d guests, %d pages: %.2f of the disk time without read-ahead", name, l.guests, n, ratio)
		if t.Log(outcome); ratio > share {
			t.Error(outcome)
		}
	}
}

func TestReadAheadIsNoLossInASmallCache(t *testing.T) {
	const blocks, noLoss = 32 * mib, 1.04
	inOrder, inPieces := laidOutRig(t, blocks, blocks), laidOutRig(t, blocks, 32)
	readLoad{4, blocks, sequential(32)}.atMost(t, inPieces, "streams in pieces", noLoss, 0, 256)
	readLoad{4, blocks, sequential(256)}.atMost(t, inOrder, "large reads", noLoss, 1024)
	readLoad{100, blocks, someFiles(2, 16, 8)}.atMost(t, inOrder, "files", noLoss, 0, 256, 1024)
	readLoad{4, blocks, sequential(32)}.atMost(t, inOrder, "streams", 0.6, 1024)
}

func TestLoneReaderEarnsNoReadAheadByReadingOn(t *testing.T) {
	const blocks = 64 * mib
	readLoad{1, blocks, someFiles(4, 64, 16)}.atMost(t, laidOutRig(t, blocks, blocks), "files", 1.15, 1024)
}
