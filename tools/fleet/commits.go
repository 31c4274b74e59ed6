package main

import (
	"context"
	"fmt"
	"time"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

const commitsGroup = "commits"

// committing is a database's log: 8 KiB in order, and a flush.
var committing = workload.Job{Write: true, Blocks: 2, FlushEach: true}

// commitBytes is the size of each volume. The job goes round it.
const commitBytes = 64 * mib

func (b *bench) oneCommitter(ctx context.Context) ([]row, error) {
	return b.compareCommits(ctx, "8 KiB in order and a flush", 1, 0.9)
}

func (b *bench) sixteenCommitters(ctx context.Context) ([]row, error) {
	return b.compareCommits(ctx, "Sixteen volumes that commit at once", 16, 3)
}

func (b *bench) compareCommits(ctx context.Context, name string, volumes int, goal float64) ([]row, error) {
	peer, err := b.commitOn(ctx, peerName, volumes, func(r *testHost, v volume, create bool) (*workload.Volume, error) {
		if create {
			if err := testbed.SparseFile(r.file(v.name), v.bytes()); err != nil {
				return nil, err
			}
		}
		return r.attachPeer(ctx, r.file(v.name), v)
	})
	if err != nil {
		return nil, err
	}
	ours, err := b.commitOn(ctx, ourName, volumes, func(r *testHost, v volume, create bool) (_ *workload.Volume, err error) {
		if r.daemon == nil {
			err = r.newPool(ctx)
		} else if r.daemon.Process() == nil {
			return r.startAndAttach(ctx, v)
		}
		if err == nil && create {
			_, err = r.daemon.CreateVolume(ctx, v.name, v.bytes())
		}
		if err != nil {
			return nil, err
		}
		return r.connect(r.daemon.Socket(v.name), v)
	})
	if err != nil {
		return nil, err
	}
	return []row{valueRow(name+": commits a second", peer, ours).atLeast(goal), diskTimeRow(name+": disk time", goal, peer, ours)}, nil
}

// commitOn fills some volumes, and then has each commit. The rate is that of the load. The
// disk time also has what the server puts off, until its disk is idle.
func (b *bench) commitOn(ctx context.Context, name string, n int, attach func(r *testHost, v volume, create bool) (*workload.Volume, error)) (s sample, err error) {
	volumes := make([]volume, n)
	err = b.onHDD(ctx, name, func(r *testHost) error {
		for i := range volumes {
			volumes[i] = newVolume(fmt.Sprint("db", i), commitBytes)
			disk, err := attach(r, volumes[i], true)
			if err == nil {
				err = fillInOrder(disk)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}, func(r *testHost) (err error) {
		disks := make([]*workload.Volume, n)
		for i := range disks {
			if disks[i], err = attach(r, volumes[i], false); err != nil {
				return err
			}
		}
		var busy sample
		s, err = r.measure(ctx, func() (err error) {
			if busy, err = r.measureLoad(ctx, disks, committing, func() error { return backoff.Sleep(ctx, b.commitTime) }); err != nil {
				return err
			}
			return r.awaitIdle(ctx, 2*time.Second, time.Minute)
		})
		if err != nil {
			return err
		}
		s.Bytes = busy.Bytes * int64(committing.Blocks)
		s = s.with(float64(busy.Bytes/blockSize)/busy.Seconds, "commits a second")
		return r.disk.Unthrottled(func() error {
			return rig.Together(ctx, n, func(_ context.Context, i int) error { return disks[i].Verify() })
		})
	})
	return s, err
}
