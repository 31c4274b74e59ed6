package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/workload"
)

// The parts here give the compactor no command.

const (
	// startLimit is how long the compactor gets to begin, and restLimit to end.
	startLimit = 30 * time.Second
	restLimit  = 3 * time.Minute
	// quietTime is how long a disk must be idle to count as at rest.
	quietTime = 8 * time.Second
)

var errNoCompaction = fmt.Errorf("the daemon's stats show no bytes_compacted %v after a scattered volume was read in order", startLimit)

func (r *rig) awaitCompactor(ctx context.Context) error {
	started, err := r.awaitStats(ctx, startLimit, func(s stats) bool { return s.Compacted > 0 })
	if err == nil && !started {
		return errNoCompaction
	}
	return err
}

// readAndRest reads a volume in order and then leaves the pool idle until its
// disk rests. whole covers both, without the quiet time at the end.
func (r *rig) readAndRest(ctx context.Context, disk *workload.Volume, expectWork bool) (read, whole sample, err error) {
	whole, err = r.measure(ctx, func() error {
		if err := readInOrder(ctx, &read)(r, disk); err != nil {
			return err
		}
		if expectWork {
			if err := r.awaitCompactor(ctx); err != nil {
				return err
			}
		}
		rested, err := r.awaitRest(ctx, quietTime, restLimit)
		if err == nil && !rested {
			return fmt.Errorf("the disk of an idle pool was still at work after %v", restLimit)
		}
		return err
	})
	whole.Seconds -= quietTime.Seconds()
	return read, whole, err
}

func (b *bench) compactor(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	var rival, first, firstWhole, second, secondWhole sample
	err := b.onPool(ctx, poolWith(ctx, nil, v, fillInOrder, fillAtRandom), &v, func(r *rig, disk *workload.Volume) (err error) {
		if first, firstWhole, err = r.readAndRest(ctx, disk, true); err != nil {
			return err
		}
		if err := r.cool(); err != nil {
			return err
		}
		if disk, err = r.wake(ctx, v); err != nil {
			return err
		}
		second, secondWhole, err = r.readAndRest(ctx, disk, false)
		return err
	})
	if err != nil {
		return nil, err
	}
	err = b.onPeer(ctx, v.bytes(), readInOrder(ctx, &rival))
	share := func(bytes int64) float64 { return float64(bytes) / float64(v.bytes()) }
	const size = "the volume's size"
	return []row{
		diskTimeRow("First cold read of 128 MiB overwritten at random", 0, rival, first),
		diskTimeRow("The next cold read, with no command between", 0.9, rival, second),
		{Name: "From the first read's end until the disk rests", Figure: firstWhole.Seconds - first.Seconds, Unit: " s"},
		{Name: "Data that the compactor wrote", Against: size, Figure: share(firstWhole.Counted.Compacted), Unit: "×"},
		{Name: "Write amplification: all that the disk wrote", Against: size, Figure: share(firstWhole.Disk.BytesWritten), Unit: "×", Samples: []sample{firstWhole}},
		{Name: "Data that it wrote again after the next read", Against: size, Figure: share(secondWhole.Counted.Compacted), Unit: "×"},
	}, err
}

// neighbour compares one volume's random reads before and while another is compacted.
func (b *bench) neighbour(ctx context.Context) ([]row, error) {
	v, reader := newVolume("v", volumeSize), newVolume("neighbour", 1024*mib)
	var alone, beside sample
	err := b.onPool(ctx, func(r *rig) error {
		if err := poolWith(ctx, nil, reader, fillInOrder)(r); err != nil {
			return err
		}
		return r.create(ctx, v, fillAtRandom)
	}, &reader, func(r *rig, neighbour *workload.Volume) (err error) {
		if err := neighbour.Verify(); err != nil { // loads the metadata
			return err
		}
		if alone, err = r.p99(ctx, neighbour, 1); err != nil {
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
		// waits for a lull must be measured when the lull ends.
		if beside, err = r.p99(ctx, neighbour, 2); err != nil || beside.Counted.Compacted > 0 {
			return err
		}
		if err := r.awaitCompactor(ctx); err != nil {
			return err
		}
		beside, err = r.p99(ctx, neighbour, 3)
		return err
	})
	alone.Name, beside.Name = "the compactor at rest", "the compactor with work to do"
	return []row{
		valueRow("A neighbour's p99 latency while there is compacting to do", alone, beside).atMost(2),
		{Name: "Data compacted meanwhile", Figure: toMiB(beside.Counted.Compacted), Unit: " MiB"},
	}, err
}

// p99 measures random reads, one at a time.
func (r *rig) p99(ctx context.Context, disk *workload.Volume, seed uint64) (sample, error) {
	var latencies []time.Duration
	job := workload.Job{Random: true, Seed: seed, Latency: func(d time.Duration) { latencies = append(latencies, d) }}
	s, err := r.run(ctx, disk, job, 6*time.Second)
	if err != nil {
		return s, err
	}
	slices.Sort(latencies)
	return s.with(latencies[len(latencies)*99/100].Seconds()*1000, "ms"), nil
}
