package vhostuser_test

import (
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// An outage is shared by the back ends of one disk.
type outage struct {
	over          atomic.Bool
	waitingInFork atomic.Int64
}

// A cutOff back end keeps the reads that come during an outage, and completes all else.
type cutOff struct {
	*outage
	forked, interrupted bool
	waiting             []*blk.Request
}

func (*cutOff) SetMemory(*virtio.Memory) {}
func (*cutOff) Park() bool               { return true }
func (*cutOff) WaitFDs() []int           { return nil }
func (*cutOff) Close()                   {}

func (c *cutOff) Fork() (blk.Backend, error) { return &cutOff{outage: c.outage, forked: true}, nil }

func (c *cutOff) Submit(r *blk.Request) {
	if r.Op != blk.OpRead || c.over.Load() {
		r.Complete(nil)
		return
	}
	if c.waiting = append(c.waiting, r); c.forked {
		c.waitingInFork.Add(1)
	}
}

func (c *cutOff) Interrupt() { c.interrupted = true }

func (c *cutOff) Poll() bool {
	if !c.interrupted {
		return false
	}
	for _, r := range c.waiting {
		r.GiveBack()
	}
	c.waiting, c.interrupted = nil, false
	return true
}

// The guest goes on meanwhile, so its rings come round many times.
func TestWaitingReadsMoveBetweenLoops(t *testing.T) {
	vhostuser.SetSpreading(t, 0, 0)
	socket, disk, down := filepath.Join(t.TempDir(), "s"), blk.NewDisk(blk.Options{Size: workload.BlockSize}), new(outage)
	server := vhostuser.NewServer(assert.Must(net.ListenUnix("unix", &net.UnixAddr{Name: socket})), nil, func() (virtio.Device, error) {
		return disk.NewDevice(&cutOff{outage: down}), nil
	})
	defer server.Close()
	v := assert.Must(workload.Connect(socket, make([]pattern.ID, 1), frontend.Options{Queues: 2}))
	defer v.Close()
	const read, flush = 1, 2
	expect := func(q *frontend.Queue, want int) {
		tag, status, err := q.Next()
		assert.OK(t, err)
		assert.True(t, "the right request succeeds", tag == want && status == frontend.OK)
	}
	for _, q := range v.Queues {
		assert.OK(t, q.Submit(read, frontend.Request{Type: frontend.Read, Data: v.RAM.Alloc(workload.BlockSize)}))
	}
	for round := range int64(3) {
		for down.waitingInFork.Load() <= round {
			for _, q := range v.Queues {
				assert.OK(t, q.Submit(flush, frontend.Request{Type: frontend.Flush}))
				assert.OK(t, q.Kick())
				expect(q, flush)
			}
		}
		assert.OK(t, v.Conn().SetMemory(v.Regions()...))
	}
	assert.OK(t, v.Pause())
	down.over.Store(true)
	assert.OK(t, v.Resume())
	for _, q := range v.Queues {
		expect(q, read)
	}
	assert.OK(t, v.Pause())
	assert.True(t, "no read is answered twice", !v.Queues[0].Ready() && !v.Queues[1].Ready())
}
