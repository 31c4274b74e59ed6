package main

import (
	"context"
	"errors"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The parts here give the compactor no command.

const (
	// startLimit is how long the compactor gets to begin, and idleLimit to end.
	startLimit = 30 * time.Second
	idleLimit  = 3 * time.Minute
	// quietTime is how long a disk must be idle to count as at rest.
	quietTime = 8 * time.Second
	p99Time   = 6 * time.Second
)

func (r *testHost) awaitCompactor(ctx context.Context) error {
	return r.daemon.Await(ctx, "bytes_compacted to grow, once a scattered volume was read in order", startLimit,
		func(s control.Stats) bool { return s.BytesCompacted > 0 })
}

// readAndIdle reads a volume in order and then leaves the pool idle until its
// disk rests. whole covers both, without the quiet time at the end.
func (r *testHost) readAndIdle(ctx context.Context, disk *workload.Volume, expectWork bool) (read, whole sample, err error) {
	whole, err = r.measure(ctx, func() error {
		if err := readInOrder(ctx, &read)(r, disk); err != nil {
			return err
		}
		if expectWork {
			if err := r.awaitCompactor(ctx); err != nil {
				return err
			}
		}
		return r.awaitIdle(ctx, quietTime, idleLimit)
	})
	whole.Seconds -= quietTime.Seconds()
	return read, whole, err
}

func (b *bench) compactor(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	var baseline, first, firstWhole, second, secondWhole sample
	err := b.onPool(ctx, poolWith(ctx, nil, v, fillInOrder, fillAtRandom), &v, func(r *testHost, disk *workload.Volume) (err error) {
		if first, firstWhole, err = r.readAndIdle(ctx, disk, true); err != nil {
			return err
		}
		if err := r.dropCaches(); err != nil {
			return err
		}
		if disk, err = r.startAndAttach(ctx, v); err != nil {
			return err
		}
		second, secondWhole, err = r.readAndIdle(ctx, disk, false)
		return err
	})
	if err != nil {
		return nil, err
	}
	err = b.onPeer(ctx, v.bytes(), readInOrder(ctx, &baseline))
	const size = "the volume's size"
	return []row{
		diskTimeRow("First cold read of 128 MiB overwritten at random", 0, baseline, first),
		diskTimeRow("The next cold read, with no command between", 0.9, baseline, second),
		{Name: "From the first read's end until the disk rests", Figure: firstWhole.Seconds - first.Seconds, Unit: " s"},
		{Name: "Data that the compactor wrote", Against: size, Figure: rig.Share(firstWhole.Counted.Compacted, v.bytes()), Unit: "×"},
		{Name: "Write amplification: all that the disk wrote", Against: size, Figure: rig.Share(firstWhole.Disk.BytesWritten, v.bytes()), Unit: "×", Samples: []sample{firstWhole}},
		{Name: "Data that it wrote again after the next read", Against: size, Figure: rig.Share(secondWhole.Counted.Compacted, v.bytes()), Unit: "×"},
	}, err
}

// neighbour compares one volume's random reads before and while another is compacted.
func (b *bench) neighbour(ctx context.Context) ([]row, error) {
	v, reader := newVolume("v", volumeSize), newVolume("neighbour", 1024*mib)
	var alone, beside sample
	err := b.onPool(ctx, func(r *testHost) error {
		if err := poolWith(ctx, nil, reader, fillInOrder)(r); err != nil {
			return err
		}
		return r.create(ctx, v, fillAtRandom)
	}, &reader, func(r *testHost, neighbour *workload.Volume) (err error) {
		if err := neighbour.Verify(); err != nil { // loads the metadata
			return err
		}
		if alone, err = r.p99(ctx, neighbour, workload.Job{Seed: 1}, p99Time); err != nil {
			return err
		}
		if alone.Counted.Compacted > 0 {
			return errors.New("the compactor was already at work during the neighbour's reads alone")
		}
		disk, err := r.connect(r.daemon.Socket(v.name), v)
		if err != nil {
			return err
		}
		if _, err := r.run(ctx, disk, inOrder, passLimit); err != nil {
			return err
		}
		// The neighbour reads on while the compactor has yet to begin: one that
		// waits for an idle disk must be measured when reads resume.
		if beside, err = r.p99(ctx, neighbour, workload.Job{Seed: 2}, p99Time); err != nil || beside.Counted.Compacted > 0 {
			return err
		}
		if err := r.awaitCompactor(ctx); err != nil {
			return err
		}
		beside, err = r.p99(ctx, neighbour, workload.Job{Seed: 3}, p99Time)
		return err
	})
	alone.Name, beside.Name = "the compactor at rest", "the compactor with work to do"
	return []row{
		valueRow("A neighbour's p99 latency while there is compacting to do", alone, beside).atMost(2),
		{Name: "Data compacted meanwhile", Figure: toMiB(beside.Counted.Compacted), Unit: " MiB"},
	}, err
}

// p99 measures random reads, one at a time.
func (r *testHost) p99(ctx context.Context, disk *workload.Volume, job workload.Job, limit time.Duration) (sample, error) {
	var latencies []time.Duration
	job.Random, job.Latency = true, func(d time.Duration) { latencies = append(latencies, d) }
	s, err := r.run(ctx, disk, job, limit)
	if err != nil {
		return s, err
	}
	return s.with(rig.Percentile(latencies, 99, time.Duration.Seconds).Seconds()*1000, "ms"), nil
}
