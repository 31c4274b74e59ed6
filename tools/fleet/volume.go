package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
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

// connect attaches a front end that lasts until the rig is cooled or closed.
func (r *rig) connect(socket string, v volume) (*workload.Volume, error) {
	disk, err := workload.Connect(socket, v.blocks, frontend.Options{})
	if err == nil {
		r.release = append(r.release, disk.Close)
	}
	return disk, err
}

// create makes v in the rig's pool, and applies each of fillers.
func (r *rig) create(ctx context.Context, v volume, fillers ...filler) error {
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
func poolWith(ctx context.Context, flags []string, v volume, fillers ...filler) func(*rig) error {
	return func(r *rig) error {
		if err := r.newPool(ctx, flags...); err != nil {
			return err
		}
		return r.create(ctx, v, fillers...)
	}
}

// wake starts the daemon of a cold rig, lets it finish starting, and attaches to v.
func (r *rig) wake(ctx context.Context, v volume) (*workload.Volume, error) {
	if err := r.daemon.Start(ctx); err != nil {
		return nil, err
	}
	if ready, err := r.awaitStats(ctx, time.Minute, func(s stats) bool { return s.IndexReady }); !ready {
		return nil, errors.Join(err, errors.New("the index did not become ready"))
	}
	disk, err := r.connect(r.daemon.Socket(v.name), v)
	if err != nil {
		return nil, err
	}
	// A daemon that stays busy is measured as it is.
	_, err = r.awaitRest(ctx, 200*time.Millisecond, 2*time.Second)
	return disk, err
}

// A task is work that a front end does on either contender.
type task func(*rig, *workload.Volume) error

// onPool does work on v, in the pool that prepare made, from cold.
func (b *bench) onPool(ctx context.Context, prepare func(*rig) error, v *volume, work task) error {
	return b.onHDD(ctx, ourName, prepare, func(r *rig) error {
		disk, err := r.wake(ctx, *v)
		if err != nil {
			return err
		}
		return work(r, disk)
	})
}

// onPeer does work on a raw file of that size, from cold. The file lies in
// order, and however it is overwritten it stays so.
func (b *bench) onPeer(ctx context.Context, bytes int64, work task) error {
	v := newVolume("raw", bytes)
	attach := func(r *rig) (*workload.Volume, error) {
		peer, err := r.StartPeer(ctx, r.file(v.name), "cache.direct=on,aio=io_uring")
		if err != nil {
			return nil, err
		}
		disk, err := r.connect(peer.Socket, v)
		r.release = append(r.release, func() { _ = peer.Stop() }) // the remount fails if it lives on
		return disk, err
	}
	return b.onHDD(ctx, peerName, func(r *rig) error {
		if err := sparseFile(r.file(v.name), bytes); err != nil {
			return err
		}
		disk, err := attach(r)
		if err != nil {
			return err
		}
		return fillInOrder(disk)
	}, func(r *rig) error {
		disk, err := attach(r)
		if err != nil {
			return err
		}
		return work(r, disk)
	})
}

func sparseFile(path string, bytes int64) error {
	return errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, bytes))
}

// run measures a job that ends after limit, or once it has covered the volume.
// One that writes ends with a flush.
func (r *rig) run(ctx context.Context, v *workload.Volume, job workload.Job, limit time.Duration) (sample, error) {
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
	return func(r *rig, v *workload.Volume) (err error) {
		*s, err = r.run(ctx, v, inOrder, passLimit)
		return err
	}
}
