package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

const (
	peerName = "qemu-storage-daemon, raw"
	// passLimit cuts a hopeless pass short. Disk time is compared per byte.
	passLimit = 20 * time.Second
)

// inOrder reads as a guest's read-ahead does, into buffers that it reuses.
var inOrder = workload.Job{Blocks: 128 << 10 / workload.BlockSize, Depth: 2}

// A volume is a name, and what a front end on the host should find under it.
type volume struct {
	name   string
	blocks []pattern.ID
}

func newVolume(name string, bytes int64) volume {
	return volume{name, make([]pattern.ID, bytes/workload.BlockSize)}
}

func (v volume) bytes() int64 { return int64(len(v.blocks)) * workload.BlockSize }

// A filler gives a volume its content.
type filler func(*workload.Volume) error

func fillInOrder(v *workload.Volume) error { return v.Fill(nil) }

// fillAtRandom writes every block once, 4 KiB at a time, in random order.
func fillAtRandom(v *workload.Volume) error {
	const depth = 32
	order, buffer := rand.New(rand.NewPCG(uint64(len(v.Blocks)), 0)).Perm(len(v.Blocks)), v.Buffer(0)
	err := v.Queues[0].Drive(depth, func(slot int) (frontend.Request, bool) {
		if len(order) == 0 {
			return frontend.Request{}, false
		}
		block := order[0]
		order, v.Blocks[block] = order[1:], pattern.New()
		v.Blocks[block].Fill(buffer.Page(slot).Bytes)
		return frontend.Request{Type: frontend.Write, Offset: int64(block) * workload.BlockSize, Data: buffer.Page(slot)}, true
	}, func(_ int, status frontend.Status) error { return failure(status) })
	if err != nil {
		return err
	}
	return v.Flush()
}

func failure(status frontend.Status) error {
	if status == frontend.OK {
		return nil
	}
	return status
}

// connect attaches a front end that lasts until the host drops its caches or is closed.
func (r *testHost) connect(socket string, v volume) (*workload.Volume, error) {
	return r.connectWith(socket, v, frontend.Options{})
}

func (r *testHost) connectWith(socket string, v volume, o frontend.Options) (*workload.Volume, error) {
	disk, err := workload.Connect(socket, v.blocks, o)
	if err == nil {
		r.release = append(r.release, disk.Close)
	}
	return disk, err
}

// create makes v in the host's pool, and applies each of fillers.
func (r *testHost) create(ctx context.Context, v volume, fillers ...filler) error {
	socket, err := r.daemon.CreateVolume(ctx, v.name, v.bytes())
	if err != nil {
		return err
	}
	disk, err := r.connect(socket, v)
	for _, fill := range fillers {
		if err == nil {
			err = fill(disk)
		}
	}
	return err
}

// poolWith returns a preparation that makes a pool, with v in it.
func poolWith(ctx context.Context, flags []string, v volume, fillers ...filler) func(*testHost) error {
	return func(r *testHost) error {
		if err := r.newPool(ctx, flags...); err != nil {
			return err
		}
		return r.create(ctx, v, fillers...)
	}
}

// startAndAttach starts the daemon of a cold host, lets it finish starting, and attaches to v.
func (r *testHost) startAndAttach(ctx context.Context, v volume) (*workload.Volume, error) {
	if err := r.daemon.Start(ctx); err != nil {
		return nil, err
	}
	if err := r.daemon.AwaitIndex(ctx, time.Minute); err != nil {
		return nil, err
	}
	disk, err := r.connect(r.daemon.Socket(v.name), v)
	if err != nil {
		return nil, err
	}
	// A daemon that stays busy is measured as it is.
	if err := r.awaitIdle(ctx, 200*time.Millisecond, 2*time.Second); !errors.Is(err, rig.ErrTimeout) {
		return disk, err
	}
	return disk, nil
}

// A task is work that a front end does on either server.
type task func(*testHost, *workload.Volume) error

// onPool does work on v, in the pool that prepare made, from cold.
func (b *bench) onPool(ctx context.Context, prepare func(*testHost) error, v *volume, work task) error {
	return b.onHDD(ctx, ourName, prepare, func(r *testHost) error {
		disk, err := r.startAndAttach(ctx, *v)
		if err != nil {
			return err
		}
		return work(r, disk)
	})
}

// attachPeer serves the raw file at path, and connects a front end to it.
func (r *testHost) attachPeer(ctx context.Context, path string, v volume) (*workload.Volume, error) {
	peer, err := r.StartPeer(ctx, path, "cache.direct=on,aio=io_uring")
	if err != nil {
		return nil, err
	}
	disk, err := r.connect(peer.Socket, v)
	r.release = append(r.release, func() { _ = peer.Stop() }) // a remount fails if it lives on
	return disk, err
}

// onPeer does work on a raw file of that size, from cold. The file lies in
// order, and however it is overwritten it stays so.
func (b *bench) onPeer(ctx context.Context, bytes int64, work task) error {
	v := newVolume("raw", bytes)
	return b.onHDD(ctx, peerName, func(r *testHost) error {
		if err := testbed.SparseFile(r.file(v.name), bytes); err != nil {
			return err
		}
		disk, err := r.attachPeer(ctx, r.file(v.name), v)
		if err != nil {
			return err
		}
		return fillInOrder(disk)
	}, func(r *testHost) error {
		disk, err := r.attachPeer(ctx, r.file(v.name), v)
		if err != nil {
			return err
		}
		return work(r, disk)
	})
}

// run measures a job that ends after limit, or once it has covered the volume.
// One that writes ends with a flush.
func (r *testHost) run(ctx context.Context, v *workload.Volume, job workload.Job, limit time.Duration) (sample, error) {
	job.Blocks = max(job.Blocks, 1)
	timeUp := workload.For(limit)
	job.Until = func(issued int) bool {
		return timeUp(issued) || issued == len(v.Blocks)/job.Blocks || ctx.Err() != nil
	}
	var requests int
	s, err := r.measure(ctx, func() (err error) {
		if requests, err = v.Run(job); err == nil && job.Write {
			err = v.Flush()
		}
		return err
	})
	s.Bytes = int64(requests*job.Blocks) * workload.BlockSize
	return s, err
}

// readInOrder returns a task that reads the volume once, and fills in s.
func readInOrder(ctx context.Context, s *sample) task {
	return func(r *testHost, v *workload.Volume) (err error) {
		*s, err = r.run(ctx, v, inOrder, passLimit)
		return err
	}
}
