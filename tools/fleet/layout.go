package main

import (
	"context"
	"time"

	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/experiment"
	"vhost-dedup/tools/rig"
)

// The parts here show what the pool's layout costs against a raw file.

const volumeSize = 128 * mib

// smallMemory keeps "far more than the cache holds" quick to write.
var smallMemory = []string{"--memory", "64M"}

// coldRead compares reading v in order, as prepare leaves it, with the peer.
func (b *bench) coldRead(ctx context.Context, name string, goal float64, v *volume, prepare func(*testHost) error) (row, error) {
	var baseline, ours sample
	if err := b.onPool(ctx, prepare, v, readInOrder(ctx, &ours)); err != nil {
		return row{}, err
	}
	err := b.onPeer(ctx, v.bytes(), readInOrder(ctx, &baseline))
	return diskTimeRow(name, goal, baseline, ours), err
}

// fillWithDuplicates makes a quarter of the blocks repeat others, anywhere.
func fillWithDuplicates(v *workload.Volume) error {
	contents := experiment.Contents(len(v.Blocks), 25)
	return v.Fill(func(block int) pattern.ID { return pattern.ID(contents[block] + 1) })
}

// createCompacted makes v in random order, and has the compactor rewrite it.
func (r *testHost) createCompacted(ctx context.Context, v volume) error {
	if err := r.create(ctx, v, fillAtRandom); err != nil {
		return err
	}
	_, err := r.daemon.Run(ctx, "compact", v.name)
	return err
}

func (b *bench) duplicates(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	r, err := b.coldRead(ctx, "Cold read of 128 MiB with 25% scattered duplicates", 0.8, &v, poolWith(ctx, nil, v, fillWithDuplicates))
	return []row{r}, err
}

func (b *bench) scattered(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	r, err := b.coldRead(ctx, "Cold read of 128 MiB written in random order", 0.25, &v, poolWith(ctx, nil, v, fillAtRandom))
	return []row{r}, err
}

func (b *bench) compacted(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	small, err := b.coldRead(ctx, "Cold read of 128 MiB written in random order, after `compact`", 0.9, &v, func(r *testHost) error {
		if err := r.newPool(ctx); err != nil {
			return err
		}
		return r.createCompacted(ctx, v)
	})
	if err != nil {
		return nil, err
	}
	large, err := b.coldRead(ctx, "The same at ten times the host cache's size", 0.9, &v, func(r *testHost) error {
		if err := r.newPool(ctx, "--memory", "32M"); err != nil {
			return err
		}
		cache, err := r.hostCacheBytes(ctx)
		if err != nil {
			return err
		}
		v = newVolume("v", (10*cache+mib-1)/mib*mib)
		return r.createCompacted(ctx, v)
	})
	return []row{small, large}, err
}

func (b *bench) randomReads(ctx context.Context) ([]row, error) {
	v := newVolume("v", 1024*mib)
	type passes struct{ cold, warm sample }
	read := func(p *passes) task {
		return func(r *testHost, disk *workload.Volume) (err error) {
			if p.cold, err = r.run(ctx, disk, workload.Job{Random: true, Depth: 4, Seed: 1}, 3*time.Second); err != nil {
				return err
			}
			if r.daemon != nil { // loads the metadata; the peer has none, and no cache
				if err := disk.Verify(); err != nil {
					return err
				}
			}
			p.warm, err = r.run(ctx, disk, workload.Job{Random: true, Depth: 4, Seed: 2}, 8*time.Second)
			return err
		}
	}
	var baseline, ours passes
	if err := b.onPool(ctx, poolWith(ctx, smallMemory, v, fillInOrder), &v, read(&ours)); err != nil {
		return nil, err
	}
	err := b.onPeer(ctx, v.bytes(), read(&baseline))
	return []row{
		diskTimeRow("Random 4 KiB reads of 1 GiB with `--memory 64M`", 0.97, baseline.warm, ours.warm),
		diskTimeRow("The same in the first seconds after a start", 0, baseline.cold, ours.cold),
	}, err
}

func (b *bench) randomWrites(ctx context.Context) ([]row, error) {
	const size, volumesWritten = 256 * mib, 2
	age := func(disk *workload.Volume) error { return rig.Age(ctx, disk, volumesWritten) }
	write := func(s *sample, limit time.Duration) task {
		return func(r *testHost, disk *workload.Volume) (err error) {
			*s, err = r.run(ctx, disk, workload.Job{Write: true, Random: true, Depth: 32, Seed: 1}, limit)
			return err
		}
	}
	var baseline, roomy, tight sample
	if err := b.onPeer(ctx, size, write(&baseline, 4*time.Second)); err != nil {
		return nil, err
	}
	v := newVolume("v", size)
	if err := b.onPool(ctx, poolWith(ctx, nil, v, fillInOrder, age), &v, write(&roomy, 10*time.Second)); err != nil {
		return nil, err
	}
	// A file that cannot grow leaves only the gaps between old blocks to write in.
	err := b.onPool(ctx, func(r *testHost) error {
		if err := testbed.SparseFile(r.file("data"), size*3/2); err != nil {
			return err
		}
		return poolWith(ctx, []string{"--data", r.file("data")}, v, fillInOrder, age)(r)
	}, &v, write(&tight, 10*time.Second))
	return []row{
		diskTimeRow("Random 4 KiB writes on an aged pool", 20, baseline, roomy),
		diskTimeRow("The same with `--data` of a fixed size, two thirds full", 0, baseline, tight),
	}, err
}

// borrowing has one guest hold a volume, floods the host cache with another,
// and sees where a clone's reads come from.
func (b *bench) borrowing(ctx context.Context) ([]row, error) {
	held, other := newVolume("held", 16*mib), newVolume("other", volumeSize)
	var s sample
	err := b.onPool(ctx, func(r *testHost) error {
		if err := poolWith(ctx, smallMemory, held, fillInOrder)(r); err != nil {
			return err
		}
		if err := r.daemon.Volume(ctx, "clone", held.name, "clone"); err != nil {
			return err
		}
		return r.create(ctx, other, fillInOrder)
	}, &held, func(r *testHost, lender *workload.Volume) error {
		if _, err := r.hostCacheBytes(ctx); err != nil {
			return err
		}
		if err := lender.Load(lender.RAM.Alloc(int(held.bytes()))); err != nil {
			return err
		}
		flood, err := r.connect(r.daemon.Socket(other.name), other)
		for range 3 { // a cache that resists scans takes only what comes back
			if err == nil {
				err = flood.Verify()
			}
		}
		if err != nil {
			return err
		}
		clone, err := r.connect(r.daemon.Socket("clone"), held)
		if err != nil {
			return err
		}
		return readInOrder(ctx, &s)(r, clone)
	})
	return []row{{
		Name:   "Blocks borrowed of those that a guest holds, with the host cache full of others",
		Figure: 100 * float64(s.Counted.Borrowed) / float64(len(held.blocks)), Unit: "%", AtLeast: 100, Samples: []sample{s},
	}}, err
}
