package main

import (
	"context"
	"fmt"
	"time"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The parts here read from the large pool.

func (b *bench) largeClones(ctx context.Context) ([]row, error) {
	return b.largeFleet(ctx, cloneFleet, 2)
}

func (b *bench) largeInstalls(ctx context.Context) ([]row, error) {
	return b.largeFleet(ctx, installFleet, installFleet.goal)
}

func (b *bench) largeFleet(ctx context.Context, k kind, goal float64) ([]row, error) {
	baseline, err := b.runServers(ctx, k, k.baseline, guest.ServerInstalls)
	if err != nil {
		return nil, err
	}
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return nil, err
	}
	f := fleet{images: disks[:k.images], guests: guest.ServerInstalls}
	return b.atBothMoments(ctx, func(r *testHost) error { return defaults.store(ctx, r, f) }, func(r *testHost, when moment) ([]row, error) {
		ctx, cancel := context.WithTimeout(ctx, fleetLimit)
		defer cancel()
		var ours fleetRun
		whole, err := r.measure(ctx, func() error { return ours.work(ctx, r, defaults, f) })
		if err == nil {
			err = ours.agreesWith(baseline)
		}
		if err == nil && when == afterStart { // as for the small pool, the start counts too
			whole.Disk, err = r.usage()
			whole.Disk = whole.Disk.Since(r.beforeStart)
		}
		whole.PoolBytes = b.large.bytes()
		return []row{diskTimeRow(fmt.Sprintf("%s in a pool of %s", k.name, &b.large), goal, baseline.whole, whole)}, err
	})
}

// startWindow is how long after a start all reads are put down to it.
const startWindow = 90 * time.Second

func (b *bench) largeStart(ctx context.Context) (rows []row, err error) {
	err = b.onLarge(ctx, nil, func(r *testHost) error {
		var serving sample
		whole, err := r.measure(ctx, func() (err error) {
			if serving, err = r.measure(ctx, func() error { return r.daemon.Start(ctx) }); err != nil {
				return err
			}
			if err := rig.Sleep(ctx, startWindow); err != nil {
				return err
			}
			_, err = r.settle(ctx)
			return err
		})
		if err != nil {
			return err
		}
		stats, err := r.stats(ctx)
		if err != nil {
			return err
		}
		cached, err := rig.CachedBytes(r.daemon.Pool)
		rows = []row{
			{Name: "Read from the disk because the daemon started", Figure: toMiB(whole.Disk.BytesRead), Unit: " MiB", AtMost: 128, Samples: []sample{whole}},
			{Name: "Time until it serves", Figure: serving.Seconds, Unit: " s", Samples: []sample{serving}},
			{Name: "The index's RAM for each TiB stored", Figure: 1024 * rig.Share(stats.IndexBytes, b.large.bytes()), Unit: " GiB", AtMost: 0.5},
			{Name: "The host cache's capacity", Against: "`--memory`", Figure: rig.Share(stats.HostCacheBytes, b.large.memoryBytes()), Unit: "×", AtLeast: 0.25},
			{Name: "The idle daemon's memory", Figure: toMiB(stats.ResidentBytes), Unit: " MiB"},
			pageCacheRow(cached),
		}
		return err
	})
	return rows, err
}

// largeColdRead compares reading v in order, as create adds it to the large pool, with the peer.
func (b *bench) largeColdRead(ctx context.Context, name string, v volume, create func(*testHost) error) ([]row, error) {
	var baseline sample
	if err := b.onPeer(ctx, v.bytes(), readInOrder(ctx, &baseline)); err != nil {
		return nil, err
	}
	return b.atBothMoments(ctx, create, func(r *testHost, _ moment) ([]row, error) {
		disk, err := r.connect(r.daemon.Socket(v.name), v)
		if err != nil {
			return nil, err
		}
		ours, err := r.run(ctx, disk, inOrder, passLimit)
		return []row{diskTimeRow(fmt.Sprintf("%s, in a pool of %s", name, &b.large), 0.9, baseline, ours)}, err
	})
}

func (b *bench) largeDuplicates(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	return b.largeColdRead(ctx, "Cold read of 128 MiB with 25% scattered duplicates", v, func(r *testHost) error {
		return r.create(ctx, v, fillWithDuplicates)
	})
}

func (b *bench) largeCompacted(ctx context.Context) ([]row, error) {
	v := newVolume("v", volumeSize)
	return b.largeColdRead(ctx, "Cold read of 128 MiB after `compact`", v, func(r *testHost) error { return r.createCompacted(ctx, v) })
}

func (b *bench) largeReads(ctx context.Context) ([]row, error) {
	return b.readAllOver(ctx, b.large.String(), b.large.fillVolumes(), nil)
}

// Each round of ageing takes a snapshot of every volume, and then overwrites one
// block in agedOneIn. In all that changes five blocks in each 2 MiB, which a map's leaf covers.
const agedRounds, agedOneIn = 2, 200

func (b *bench) largeAged(ctx context.Context) ([]row, error) {
	volumes := b.large.fillVolumes()
	return b.readAllOver(ctx, b.large.String()+" that has aged", volumes, func(r *testHost) error {
		disks, err := r.attachAll(volumes)
		for round := 0; round < agedRounds && err == nil; round++ {
			err = rig.Together(ctx, len(disks), func(ctx context.Context, i int) error {
				if err := r.daemon.Volume(ctx, "snapshot", fillName(i), fmt.Sprint(fillName(i), "-", round)); err != nil {
					return err
				}
				done := func(issued int) bool { return issued == len(disks[i].Blocks)/agedOneIn || ctx.Err() != nil }
				_, err := disks[i].Run(workload.Job{Write: true, Random: true, Depth: 32, Seed: nextSeed(), Until: done})
				return err
			})
		}
		return err
	})
}

// readAllOver reads at random from all volumes at once, one block at a time from each.
func (b *bench) readAllOver(ctx context.Context, what string, volumes []volume, prepare func(*testHost) error) ([]row, error) {
	var baseline sample
	err := b.onLargePeer(ctx, b.large.bytes(), func(r *testHost, disk *workload.Volume) (err error) {
		baseline, err = r.run(ctx, disk, workload.Job{Random: true, Depth: len(volumes), Seed: nextSeed()}, passLimit)
		return err
	})
	if err != nil {
		return nil, err
	}
	return b.atBothMoments(ctx, prepare, func(r *testHost, _ moment) ([]row, error) {
		disks, err := r.attachAll(volumes)
		if err != nil {
			return nil, err
		}
		ours, err := r.measureLoad(ctx, disks, workload.Job{Random: true}, func() error { return rig.Sleep(ctx, 2*passLimit) })
		// Counters compress so well that the cache holds many, where real data would have needed a seek.
		seeks := ours.Disk.Seeks + ours.Counted.Cached
		return []row{
			{Name: "Seeks for each random 4 KiB read of " + what, Figure: rig.Share(seeks, ours.Bytes/blockSize), AtMost: 2.1},
			diskTimeRow("Random 4 KiB reads of "+what, 0, baseline, ours),
		}, err
	})
}
