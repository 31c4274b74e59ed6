package main

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

var lastSeed atomic.Uint64

// nextSeed keeps a job from choosing the blocks that an earlier one did.
func nextSeed() uint64 { return lastSeed.Add(1) }

// attachAll connects a front end to each volume. They outlast a restart of the daemon.
func (r *testHost) attachAll(volumes []volume) (disks []*workload.Volume, err error) {
	disks = make([]*workload.Volume, len(volumes))
	for i := 0; i < len(disks) && err == nil; i++ {
		disks[i], err = r.connectWith(r.daemon.Socket(volumes[i].name), volumes[i], frontend.Options{Reconnect: true})
	}
	return disks, err
}

// onLargePeer does work on a raw file of that size, which holds zeros. The file is
// the bare simulated disk: it spans its whole size, and takes no space on the host.
func (b *bench) onLargePeer(ctx context.Context, bytes int64, work task) error {
	return b.onHost(ctx, peerName, func(r *testHost) (err error) {
		platters := r.Path("platters")
		if err := testbed.SparseFile(platters, bytes+neighbourSize); err != nil {
			return err
		}
		if r.disk, err = r.StartHDD(ctx, platters); err != nil {
			return err
		}
		disk, err := r.attachPeer(ctx, r.disk.Path, newVolume("raw", bytes))
		if err != nil {
			return err
		}
		return work(r, disk)
	})
}

// A load is one job of 4 KiB requests on each of several disks.
type load struct {
	depth   int
	streams []*stream
	failed  atomic.Bool
}

// keptWrites is how many of its latest writes a stream remembers, to verify them.
const keptWrites = 256

// A stream is one disk's part of a load.
type stream struct {
	disk *workload.Volume

	mu         sync.Mutex
	completed  int
	last       time.Time     // when a request last completed
	longestGap time.Duration // between two completions, in this pause
	written    []int         // blocks
}

func (s *stream) noteCompletion(time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.completed, s.last, s.longestGap = s.completed+1, now, max(s.longestGap, now.Sub(s.last))
}

func (s *stream) noteWrite(block int) pattern.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written = append(s.written[max(0, len(s.written)-keptWrites+1):], block)
	return pattern.New()
}

func (s *stream) progress() (completed int, longestGap time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.completed, s.longestGap
}

// underLoad runs job on each disk until during returns. A job that writes ends with a flush.
func underLoad(ctx context.Context, disks []*workload.Volume, job workload.Job, during func(*load) error) (*load, error) {
	l := &load{depth: max(job.Depth, 1)}
	var stopping atomic.Bool
	var running sync.WaitGroup
	errs := make([]error, len(disks))
	for i, disk := range disks {
		s := &stream{disk: disk, last: time.Now()}
		l.streams = append(l.streams, s)
		job := job
		job.Seed, job.Latency, job.Content = nextSeed(), s.noteCompletion, s.noteWrite
		job.Until = func(int) bool { return stopping.Load() || ctx.Err() != nil }
		running.Go(func() {
			if _, errs[i] = disk.Run(job); errs[i] == nil && job.Write {
				errs[i] = disk.Flush()
			}
			if errs[i] != nil {
				l.failed.Store(true)
			}
		})
	}
	err := during(l)
	stopping.Store(true)
	running.Wait()
	return l, errors.Join(errors.Join(errs...), err)
}

// measureLoad returns what a load cost until during returned.
func (r *testHost) measureLoad(ctx context.Context, disks []*workload.Volume, job workload.Job, during func() error) (sample, error) {
	var l *load
	s, err := r.measure(ctx, func() (err error) {
		l, err = underLoad(ctx, disks, job, func(*load) error { return during() })
		return err
	})
	if err != nil {
		return s, err
	}
	for _, stream := range l.streams {
		s.Bytes += int64(stream.completed) * blockSize
	}
	return s, nil
}

// pause calls restart, and returns the longest time for which any disk completed
// nothing, until each has completed a request that it sent to the new daemon.
func (l *load) pause(ctx context.Context, restart func() error) (longest time.Duration, err error) {
	for _, s := range l.streams {
		s.mu.Lock()
		s.longestGap = 0
		s.mu.Unlock()
	}
	if err := restart(); err != nil {
		return 0, err
	}
	for _, s := range l.streams {
		before, _ := s.progress()
		err := rig.Poll(ctx, "requests to complete again", 10*time.Millisecond, fleetLimit, func() (bool, error) {
			completed, gap := s.progress()
			longest = max(longest, gap)
			if l.failed.Load() {
				return false, errors.New("a front end failed")
			}
			return completed > before+l.depth, nil
		})
		if err != nil {
			return 0, err
		}
	}
	return longest, nil
}

// verifyWrites reads back the latest writes of a load that has ended.
func (l *load) verifyWrites(ctx context.Context) error {
	return rig.Together(ctx, len(l.streams), func(_ context.Context, i int) error {
		s := l.streams[i]
		for _, block := range s.written {
			if _, err := s.disk.Run(workload.Job{Start: block, End: block + 1}); err != nil {
				return err
			}
		}
		return nil
	})
}
