package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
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

// compareCommits runs both servers at once, each on a disk of its own. They mostly wait, and
// whatever else the host does in a long run slows them alike.
func (b *bench) compareCommits(ctx context.Context, name string, n int, goal float64) ([]row, error) {
	var peer, ours sample
	var laps float64
	err := rig.Together(ctx, 2, func(ctx context.Context, i int) (err error) {
		volumes := make([]volume, n)
		for v := range volumes {
			volumes[v] = newVolume(fmt.Sprint("db", v), commitBytes)
		}
		if i == 0 {
			peer, err = b.commitOnPeers(ctx, volumes)
		} else {
			ours, laps, err = b.commitOnPool(ctx, volumes)
		}
		return err
	})
	return []row{
		valueRow(name+": commits a second", peer, ours).atLeast(goal),
		diskTimeRow(name+": disk time", goal, peer, ours),
		{Name: name + ": laps of the journal", Figure: laps},
	}, err
}

func (b *bench) commitOnPeers(ctx context.Context, volumes []volume) (s sample, err error) {
	err = b.onHDD(ctx, peerName, func(r *testHost) error {
		for _, v := range volumes {
			if err := testbed.SparseFile(r.file(v.name), v.bytes()); err != nil {
				return err
			}
			disk, err := r.attachPeer(ctx, r.file(v.name), v)
			if err == nil {
				err = fillInOrder(disk)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}, func(r *testHost) (err error) {
		s, err = b.commitOn(ctx, r, volumes, func(v volume) (*workload.Volume, error) { return r.attachPeer(ctx, r.file(v.name), v) })
		return err
	})
	return s, err
}

// commitOnPool also returns how often the load has gone round the journal.
func (b *bench) commitOnPool(ctx context.Context, volumes []volume) (s sample, laps float64, err error) {
	err = b.onHDD(ctx, ourName, func(r *testHost) error {
		err := r.newPool(ctx)
		for i := 0; i < len(volumes) && err == nil; i++ {
			err = r.create(ctx, volumes[i], fillInOrder)
		}
		return err
	}, func(r *testHost) error {
		before, err := r.journalLaps()
		if err != nil {
			return err
		}
		s, err = b.commitOn(ctx, r, volumes, func(v volume) (*workload.Volume, error) {
			if r.daemon.Process() == nil {
				return r.startAndAttach(ctx, v)
			}
			return r.connect(r.daemon.Socket(v.name), v)
		})
		if err != nil {
			return err
		}
		after, err := r.journalLaps()
		laps = after - before
		return err
	})
	return s, laps, err
}

// journalLaps stops the daemon, and returns where its last checkpoint is, in sizes of the journal.
func (r *testHost) journalLaps() (float64, error) {
	var content []byte
	err := r.disk.Unthrottled(func() (err error) {
		if err = r.stop(); err == nil {
			content, err = os.ReadFile(filepath.Join(r.daemon.Pool, "superblock.0"))
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	const header = 36 // bytes before the JSON
	var superblock struct {
		JournalSize float64 `json:"journal_size"`
		Replay      struct{ Position float64 }
	}
	if err := json.NewDecoder(bytes.NewReader(content[min(header, len(content)):])).Decode(&superblock); err != nil {
		return 0, fmt.Errorf("read the pool's superblock: %w", err)
	}
	return superblock.Replay.Position / superblock.JournalSize, nil
}

// commitOn has each volume commit. The rate is that of the load. The disk time also has
// what the server puts off, until its disk is idle.
func (b *bench) commitOn(ctx context.Context, r *testHost, volumes []volume, attach func(volume) (*workload.Volume, error)) (s sample, err error) {
	disks := make([]*workload.Volume, len(volumes))
	for i, v := range volumes {
		if disks[i], err = attach(v); err != nil {
			return s, err
		}
	}
	var busy sample
	s, err = r.measure(ctx, func() (err error) {
		if busy, err = r.measureLoad(ctx, disks, committing, func() error { return backoff.Sleep(ctx, b.commitTime) }); err != nil {
			return err
		}
		return r.awaitIdle(ctx, 2*time.Second, idleLimit)
	})
	if err != nil {
		return s, err
	}
	s.Bytes = busy.Bytes * int64(committing.Blocks)
	return s.with(float64(busy.Bytes/blockSize)/busy.Seconds, "commits a second"), r.disk.Unthrottled(func() error {
		return rig.Together(ctx, len(disks), func(_ context.Context, i int) error { return disks[i].Verify() })
	})
}
