package main

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// A pool is a running daemon.
type pool struct {
	rig.Daemon
	bench *bench
}

func (b *bench) startPool(flags ...string) (*pool, error) {
	p, err := b.newPool(flags...)
	if err != nil {
		return nil, err
	}
	return p, p.Start(b.ctx)
}

// newPool has no host cache unless a flag gives one, so that a read means the disk.
func (b *bench) newPool(flags ...string) (*pool, error) {
	d, err := b.bed.NewDaemon(slices.Concat(b.serveFlags, flags)...)
	if err == nil {
		d.Env = []string{"VHOST_DEDUP_HOST_CACHE=0"}
	}
	return &pool{rig.Daemon{Daemon: d}, b}, err
}

// startRelease starts the daemon of a commit, and returns the program under test too.
func (b *bench) startRelease(commit string, flags ...string) (p *pool, current string, err error) {
	program, err := testbed.Release(commit, "vhost-dedup")
	if err != nil {
		return nil, "", err
	}
	if p, err = b.newPool(flags...); err != nil {
		return nil, "", err
	}
	current = p.Use(program)
	return p, current, p.Start(b.ctx)
}

// create makes a volume and attaches to it.
func (p *pool) create(name string, bytes int64) (*workload.Volume, error) {
	socket, err := p.CreateVolume(p.bench.ctx, name, bytes)
	if err != nil {
		return nil, err
	}
	return p.bench.connect(socket, make([]pattern.ID, bytes/workload.BlockSize))
}

// createFull makes a volume of unique blocks and attaches to it.
func (p *pool) createFull(name string, bytes int64) (*workload.Volume, error) {
	v, err := p.create(name, bytes)
	if err != nil {
		return nil, err
	}
	return v, v.Fill(nil)
}

// remove detaches from a volume and deletes it.
func (p *pool) remove(name string, v *workload.Volume) error {
	v.Close()
	return p.Volume(p.bench.ctx, "delete", "--force", name)
}

func (b *bench) connect(socket string, blocks []pattern.ID) (*workload.Volume, error) {
	return workload.Connect(socket, blocks, frontend.Options{Queues: 2, Poll: b.poll, Reconnect: true})
}

// rate runs a job for one run's duration, with a final flush if it writes,
// and returns its requests per second and their number.
func (b *bench) rate(v *workload.Volume, j workload.Job) (perSecond float64, requests int, err error) {
	return b.rateOn(v, 1, j)
}

// rateOn runs it on several queues at once.
func (b *bench) rateOn(v *workload.Volume, queues int, j workload.Job) (perSecond float64, requests int, err error) {
	counts, start := make([]int, queues), time.Now()
	for queue := range queues {
		v.Buffer(queue) // allocating is not for goroutines
	}
	err = rig.Together(b.ctx, queues, func(_ context.Context, queue int) (err error) {
		own := j
		own.Queue, own.Until, own.Seed = queue, workload.For(b.duration), rand.Uint64()
		counts[queue], err = v.Run(own)
		return err
	})
	for _, n := range counts {
		requests += n
	}
	if err == nil && j.Write {
		err = v.Flush()
	}
	return float64(requests) / time.Since(start).Seconds(), requests, err
}
