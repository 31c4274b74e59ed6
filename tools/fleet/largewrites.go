package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The parts here write to the large pool at random.

const (
	// writeDepth is the number of writes in flight, over all volumes.
	writeDepth    = 32
	neighbourSize = 1024 * mib
)

func randomWritesTo(volumes int) workload.Job {
	return workload.Job{Write: true, Random: true, Depth: writeDepth / volumes, Seed: nextSeed()}
}

func (b *bench) largeWrites(ctx context.Context) ([]row, error) {
	v := b.large.fillVolume(0)
	var baseline sample
	err := b.onLargePeer(ctx, v.bytes(), func(r *testHost, disk *workload.Volume) (err error) {
		baseline, err = r.run(ctx, disk, randomWritesTo(1), passLimit)
		return err
	})
	if err != nil {
		return nil, err
	}
	return b.atBothMoments(ctx, nil, func(r *testHost, _ moment) ([]row, error) {
		disk, err := r.connect(r.daemon.Socket(v.name), v)
		if err != nil {
			return nil, err
		}
		ours, err := r.run(ctx, disk, randomWritesTo(1), b.large.load/3)
		name := fmt.Sprintf("Random 4 KiB writes to one volume of %s, in a pool of %s", size.Format(v.bytes()), &b.large)
		return []row{diskTimeRow(name, 10, baseline, ours)}, err
	})
}

// A loaded is what random writes all over a disk cost, and a neighbour's p99 latency without and with them.
type loaded struct{ writes, alone, beside sample }

// p99Beside measures a neighbour's reads during writes to disks.
func (r *testHost) p99Beside(ctx context.Context, neighbour *workload.Volume, start int, disks []*workload.Volume, limit time.Duration) (s sample, err error) {
	_, err = underLoad(ctx, disks, randomWritesTo(len(disks)), func(*load) (err error) {
		s, err = r.p99(ctx, neighbour, workload.Job{Start: start, Seed: nextSeed()}, limit)
		return err
	})
	return s, err
}

func (b *bench) loadOnPeer(ctx context.Context) (peer loaded, err error) {
	err = b.onLargePeer(ctx, b.large.bytes(), func(r *testHost, disk *workload.Volume) (err error) {
		if peer.writes, err = r.run(ctx, disk, randomWritesTo(1), passLimit); err != nil {
			return err
		}
		// The neighbour's file follows the writer's on the disk.
		neighbour, err := r.attachPeer(ctx, r.disk.Path, newVolume("neighbour", b.large.bytes()+neighbourSize))
		if err != nil {
			return err
		}
		peer.beside, err = r.p99Beside(ctx, neighbour, len(disk.Blocks), []*workload.Volume{disk}, b.large.load/3)
		return err
	})
	return peer, err
}

func (b *bench) largeLoad(ctx context.Context) ([]row, error) {
	peer, err := b.loadOnPeer(ctx)
	if err != nil {
		return nil, err
	}
	volumes, reader := b.large.fillVolumes(), newVolume("neighbour", neighbourSize)
	var ours loaded
	var cached int64
	err = b.onLarge(ctx, func(r *testHost) error { return r.create(ctx, reader, fillInOrder) }, func(r *testHost) error {
		if err := r.startCold(ctx, atRest); err != nil {
			return err
		}
		disks, err := r.attachAll(volumes)
		if err != nil {
			return err
		}
		if ours.writes, err = r.writeAndCheckpoint(ctx, disks, b.large.load); err != nil {
			return err
		}
		if cached, err = rig.CachedBytes(r.daemon.Pool); err != nil {
			return err
		}
		if err := r.startCold(ctx, atRest); err != nil {
			return err
		}
		if disks, err = r.attachAll(append(volumes, reader)); err != nil {
			return err
		}
		if ours.alone, err = r.p99(ctx, disks[fillVolumes], workload.Job{Seed: nextSeed()}, p99Time); err != nil {
			return err
		}
		ours.beside, err = r.p99Beside(ctx, disks[fillVolumes], 0, disks[:fillVolumes], b.large.load)
		return err
	})
	ours.alone.Name = "the neighbour alone"
	return []row{
		diskTimeRow(fmt.Sprintf("Random 4 KiB writes all over %s, with their checkpoints", &b.large), 1, peer.writes, ours.writes),
		valueRow("The same in writes a second", peer.writes.asRate(), ours.writes.asRate()).atLeast(1),
		valueRow("A neighbour's p99 latency meanwhile", peer.beside, ours.beside).atMost(2),
		valueRow("The same, against an otherwise idle disk", ours.alone, ours.beside),
		pageCacheRow(cached),
	}, err
}

func (s sample) asRate() sample { return s.with(float64(s.Bytes/blockSize)/s.Seconds, "a second") }

// writeAndCheckpoint writes for a time and then stops the daemon, whose last
// checkpoint thus counts too: nothing that the writes cost is left for later.
func (r *testHost) writeAndCheckpoint(ctx context.Context, disks []*workload.Volume, limit time.Duration) (sample, error) {
	var writes sample
	whole, err := r.measure(ctx, func() (err error) {
		writes, err = r.measureLoad(ctx, disks, randomWritesTo(len(disks)), func() error { return rig.Sleep(ctx, limit) })
		if err != nil {
			return err
		}
		r.disconnect()
		// Stop alone would give up on a slow checkpoint.
		r.daemon.Process().Signal(syscall.SIGTERM)
		return errors.Join(r.daemon.Process().Wait(), r.daemon.Stop())
	})
	whole.Bytes, whole.Counted = writes.Bytes, writes.Counted
	return whole, err
}
