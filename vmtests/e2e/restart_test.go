package e2e

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// A churner keeps changing the blocks of one queue. It reads each block just
// before it changes it, so no lost write is ever hidden by a later one.
type churner struct {
	queue  *frontend.Queue
	buffer frontend.Buffer
	first  int // the volume's block that blocks starts at
	blocks []pattern.ID
	common []pattern.ID // contents that many blocks share
	random *rand.Rand

	plans     [churnDepth]plan
	completed atomic.Int64
}

const churnDepth = 16

// A plan is the remaining steps for one block.
type plan struct {
	block int
	steps []frontend.Request
}

func (c *churner) newPlan(slot int) plan {
	// Each slot has blocks of its own, so requests never race.
	block := c.random.IntN(len(c.blocks)/churnDepth)*churnDepth + slot
	offset, data := int64(c.first+block)*blockSize, c.buffer.Page(slot)
	write := func(from, to int) frontend.Request {
		return frontend.Request{Type: frontend.Write, Offset: offset + int64(from), Data: data.Slice(from, to-from)}
	}
	steps := []frontend.Request{{Type: frontend.Read, Offset: offset, Data: data}}
	switch kind := c.random.IntN(1000); {
	case kind == 0:
		steps = append(steps, write(0, blockSize), frontend.Request{Type: frontend.Flush})
	case kind < 100:
		steps = append(steps, frontend.Request{Type: frontend.WriteZeroes, Offset: offset, Length: blockSize})
	case kind < 250:
		cut := (1 + c.random.IntN(7)) * frontend.SectorSize
		steps = append(steps, write(0, cut), write(cut, blockSize))
	default:
		steps = append(steps, write(0, blockSize))
	}
	return plan{block, steps}
}

func (c *churner) run(stopping func() bool) error {
	return c.queue.Drive(churnDepth, func(slot int) (frontend.Request, bool) {
		p := &c.plans[slot]
		if len(p.steps) == 0 {
			if stopping() {
				return frontend.Request{}, false
			}
			*p = c.newPlan(slot)
		}
		return p.steps[0], true
	}, c.finish)
}

func (c *churner) finish(slot int, status frontend.Status) error {
	c.completed.Add(1)
	p := &c.plans[slot]
	done := p.steps[0]
	p.steps = p.steps[1:]
	if status != frontend.OK || done.Type != frontend.Read {
		return status.Err()
	}
	id := &c.blocks[p.block]
	if !id.Matches(done.Data.Bytes) {
		return fmt.Errorf("block %d lost content %d; it starts like %d", c.first+p.block, *id, pattern.Stamp(done.Data.Bytes))
	}
	switch {
	case p.steps[0].Type == frontend.WriteZeroes:
		*id = pattern.Zero
	case c.random.IntN(3) == 0:
		*id = c.common[c.random.IntN(len(c.common))]
	default:
		*id = pattern.New()
	}
	id.Fill(done.Data.Bytes)
	return nil
}

// largeRing is what QEMU 10.0 makes, whatever it has announced.
const largeRing = 1024

// churnThrough calls interrupt that many times while two queues are busy.
// The front end fails on a second completion, and would wait in vain for a
// lost one.
func churnThrough(r rig, times, ringSize int, interrupt func()) {
	const queues, blocksEach = 2, 2048
	v := r.create("disk", queues*blocksEach, frontend.Options{
		Queues: queues, Reconnect: true, FirstIndex: 65000, QueueSize: ringSize, InflightQueueSize: 128,
	})
	common := make([]pattern.ID, 64)
	for i := range common {
		common[i] = pattern.New()
	}
	var churners []*churner
	var stops []func()
	for i, q := range v.Queues {
		c := &churner{
			queue: q, buffer: v.Buffer(i), first: i * blocksEach, blocks: v.Blocks[i*blocksEach:][:blocksEach],
			common: common, random: rand.New(rand.NewPCG(1, uint64(i))),
		}
		churners, stops = append(churners, c), append(stops, r.background(c.run))
	}

	for i := 0; i < times && !r.Failed(); i++ {
		seen := churners[0].completed.Load()
		r.eventually("the guest runs again", func() bool { return churners[0].completed.Load() > seen+churnDepth || r.Failed() })
		time.Sleep(rand.N(20 * time.Millisecond))
		interrupt()
	}
	for _, stop := range stops {
		stop()
	}
	if r.Failed() {
		return
	}

	r.must(v.Reconnect()) // the queues may have gone idle before they noticed the last one
	for i, c := range churners {
		want := uint16(65000 + c.completed.Load())
		if next, err := c.queue.Stop(); err != nil || next != want || c.queue.UsedIndex() != want {
			r.Errorf("queue %d fetched up to %d and completed up to %d, want %d (%v)", i, next, c.queue.UsedIndex(), want, err)
		}
		r.must(c.queue.Start())
		r.Logf("queue %d completed %d requests through %d restarts", i, c.completed.Load(), times)
	}
	r.must(v.Verify())
	r.checkPool()
}

func TestKillIsOnlyAPause(t *testing.T) {
	r := newRig(t)
	churnThrough(r, kills, largeRing, func() {
		r.must(r.daemon.Kill())
		if rand.N(4) == 0 {
			// Kill a successor too, somewhere in its recovery.
			successor := r.daemon.Command(t.Context(), "serve")
			r.must(successor.Start())
			time.Sleep(rand.N(60 * time.Millisecond))
			r.must(successor.Process.Kill())
			if err := successor.Wait(); successor.ProcessState.Exited() {
				t.Errorf("the successor ended by itself: %v", err)
			}
		}
		r.must(r.daemon.Start(t.Context()))
	})
}

func TestTerminationIsOnlyAPause(t *testing.T) {
	r := newRig(t)
	churnThrough(r, 5, largeRing, func() { r.must(r.daemon.Restart(t.Context())) })
}

func TestCacheModeSurvivesAKill(t *testing.T) {
	r := newRig(t)
	v := r.create("disk", workload.MiB, frontend.Options{})
	for _, writeback := range []bool{false, true} {
		r.must(v.SetWriteback(writeback))
		r.must(r.daemon.Kill())
		r.must(r.daemon.Start(t.Context()))
		r.must(v.Reconnect())
		mode, err := v.Config(frontend.ConfigWriteback, 1)
		r.must(err)
		if (mode[0] == 1) != writeback {
			t.Errorf("the guest chose writeback=%v, and the mode is now %d", writeback, mode[0])
		}
	}
}
