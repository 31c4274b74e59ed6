package dedup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/ioqueue"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// The simulation repeats exactly because it has one goroutine. This test has the
// real ones: several event loops, their slow paths, the background work, and an
// operator. Its seed fixes what they ask for, and the scheduler the rest.

const stressBlocks = 700

func TestPowerLossUnderLoad(t *testing.T) { stress(t, 1, 24) }

func stress(t *testing.T, firstSeed uint64, powerCuts int) {
	t.Helper()
	const rounds = 6
	for seed := firstSeed; powerCuts > 0 && !t.Failed(); seed, powerCuts = seed+1, powerCuts-rounds {
		random, disk := rand.New(rand.NewPCG(seed, 0)), fakedisk.New(seed)
		if seed%2 == 0 {
			assert.OK(t, assert.Must(disk.Open("data", true)).Allocate(0, int64(6+random.IntN(6))<<20))
		}
		guests := []*stressGuest{{t: t, name: "a"}, {t: t, name: "b"}, {t: t, name: "c"}}
		for round := range uint64(rounds) {
			p, err := openPool(disk, Options{Create: true, VerifyDuplicates: random.IntN(4) == 0, Compress: true, HostCache: random.Int64N(2) << 20}, limits{
				Limits:      ledger.Limits{Pages: 8 << random.IntN(5), CheckpointWork: 200 << random.IntN(8), SyncBlocks: 8 << random.IntN(8), IndexBytes: 4 << 20, QuickSync: time.Millisecond, IntentBytes: random.Int64N(4) << 15},
				journalSize: journal.MinSize << (seed % 3), queues: ioqueue.Limits{Chunks: 1 + random.IntN(4)}, executor: background.Goroutines{},
			})
			assert.OK(t, err)
			p.store.SetKind(blockstore.DiskKind(random.Uint32N(3)))
			for _, g := range guests {
				g.resume(p, rand.New(rand.NewPCG(seed, random.Uint64())))
			}
			disk.CrashAfter(200 + random.IntN(3000))
			var running sync.WaitGroup
			var crashed atomic.Bool
			for _, g := range guests {
				running.Go(func() { g.run(); crashed.Store(true) })
			}
			running.Go(func() { operate(p, rand.New(rand.NewPCG(seed, round))) })
			running.Go(func() {
				// With nothing left to sync, Settle never meets the crash.
				for !crashed.Load() && p.ledger.Settle() == nil {
					p.ledger.GiveBack(true, func() bool { return true })
					time.Sleep(2 * time.Millisecond)
				}
			})
			running.Wait()
			p.abandon()
			disk.Restart(true)
		}
		report := assert.Must(checkPool(t.Context(), disk, CheckOptions{Data: true}, smallLimits()))
		assert.True(t, fmt.Sprintf("seed %d ends clean: %+v", seed, report), report.Clean())
	}
}

// operate compacts, copies, resizes and deletes volumes until the pool fails.
func operate(p *Pool, random *rand.Rand) {
	for {
		_, _ = p.Compact(context.Background(), "", nil)
		_ = p.DeleteVolume("copy")
		clone, err := p.Clone(string(rune('a'+random.IntN(3))), "copy")
		if err != nil {
			return
		}
		_ = clone.Resize((1 + random.Int64N(9000)) * catalog.SectorSize)
	}
}

// stressGuest knows what each of its blocks may read as. A content is a tag
// that fills the block.
type stressGuest struct {
	t       *testing.T
	name    string
	random  *rand.Rand
	volume  *Volume
	now     [stressBlocks][]uint32
	durable [stressBlocks][]uint32 // after a power cut
}

func (g *stressGuest) expect(data []byte, first int, allowed *[stressBlocks][]uint32) {
	for block := range slices.Chunk(data, BlockSize) {
		im, whole := imageOf(block)
		if !whole || im[0] != im[blockSectors-1] || !slices.Contains(allowed[first], im[0]) {
			g.t.Errorf("block %d of %s reads as %v, want one of %v", first, g.name, im, allowed[first])
		}
		g.now[first] = []uint32{im[0]}
		first++
	}
}

func (g *stressGuest) resume(p *Pool, random *rand.Rand) {
	if g.volume == nil {
		assert.Must(p.CreateVolume(g.name, stressBlocks*BlockSize))
		for i := range g.durable {
			g.durable[i] = []uint32{0}
		}
	}
	g.volume, g.random = assert.Must(p.Volume(g.name)), random
	data := make([]byte, stressBlocks*BlockSize)
	assert.Must(g.volume.ReadAt(data, 0))
	g.expect(data, 0, &g.durable)
	g.flushed()
}

func (g *stressGuest) flushed() {
	for i, now := range g.now {
		g.durable[i] = slices.Clone(now)
	}
}

type stressRequest struct {
	*pending
	first int
	tags  []uint32 // that it writes
}

func (g *stressGuest) run() {
	q := assert.Must(g.volume.NewQueue(emptyCache{}))
	defer q.Close()
	for !g.t.Failed() {
		var requests []stressRequest
		for first := g.random.IntN(200); first < stressBlocks; {
			n := min(1+g.random.IntN(1<<g.random.IntN(9)), stressBlocks-first)
			requests = append(requests, g.submit(q, first, n))
			first += n + g.random.IntN(200)
		}
		ioqueue.Drain(q)
		if g.random.IntN(4) == 0 {
			requests = append(requests, stressRequest{pending: submit(q, Request{Op: OpFlush}, nil)})
			ioqueue.Drain(q)
		}
		for _, r := range requests {
			switch {
			case errors.Is(r.err, fakedisk.ErrCrashed):
				return
			case errors.Is(r.err, ErrNoSpace):
			case r.err != nil:
				g.t.Error(r.err)
			case r.request.Op == OpFlush:
				g.flushed()
			case r.request.Op == OpRead:
				g.expect(r.data, r.first, &g.now)
			default:
				for i, tag := range r.tags {
					g.now[r.first+i] = []uint32{tag}
				}
			}
		}
	}
}

func (g *stressGuest) submit(q *Queue, first, n int) stressRequest {
	r, request := stressRequest{first: first}, Request{Offset: int64(first) * BlockSize, Length: int64(n) * BlockSize}
	var data []byte
	switch kind := g.random.IntN(10); {
	case kind < 3:
		request.Op, data = OpRead, slices.Repeat([]byte{0}, n*BlockSize)
	case kind < 5:
		request.Op, r.tags = OpDiscard+Op(kind%2), make([]uint32, n)
	default:
		request.Op = OpWrite
		for range n {
			tag := g.random.Uint32() >> (24 * (g.random.IntN(3) / 2)) // one in three is common
			r.tags, data = append(r.tags, tag), append(data, bytes.Repeat(sectorBytes(tag), blockSectors)...)
		}
	}
	for i, tag := range r.tags {
		g.now[first+i], g.durable[first+i] = append(g.now[first+i], tag), append(g.durable[first+i], tag)
	}
	r.pending = submit(q, request, data)
	return r
}
