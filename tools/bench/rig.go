package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// A rig is the scratch directory and the settings of one invocation.
type rig struct {
	*settings
	ctx context.Context
	bed *testbed.Bed
}

// withRig runs f and cleans up after it, also when interrupted.
func withRig(ctx context.Context, s *settings, f func(*rig) error) error {
	if err := s.check(); err != nil {
		return err
	}
	bed, err := testbed.New(s.dir)
	if err != nil {
		return err
	}
	if s.binary != "" {
		err = useBinary(bed, s.binary)
	}
	if err == nil {
		done := make(chan error, 1)
		go func() { done <- f(&rig{s, ctx, bed}) }()
		select {
		case err = <-done:
		case <-ctx.Done():
			return errors.Join(ctx.Err(), bed.Close())
		}
	}
	if err != nil {
		progress("%s", bed.Report())
	}
	return errors.Join(err, bed.Close())
}

// useBinary puts a binary where the bed would install the one it builds.
func useBinary(bed *testbed.Bed, path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return os.Symlink(path, filepath.Join(bed.Dir, "vhost-dedup"))
}

// A pool is a running daemon.
type pool struct {
	*testbed.Daemon
	rig *rig
}

func (r *rig) startPool(flags ...string) (*pool, error) {
	p, err := r.newPool(flags...)
	if err != nil {
		return nil, err
	}
	return p, p.Start(r.ctx)
}

// newPool has no host cache unless a flag gives one, so that a read means the disk.
func (r *rig) newPool(flags ...string) (*pool, error) {
	d, err := r.bed.NewDaemon(slices.Concat(r.serveFlags, flags)...)
	if err == nil {
		d.Env = []string{"VHOST_DEDUP_HOST_CACHE=0"}
	}
	return &pool{d, r}, err
}

// startRelease starts the daemon of a commit, and returns the program under test too.
func (r *rig) startRelease(commit string, flags ...string) (p *pool, current string, err error) {
	program, err := testbed.Release(commit, "vhost-dedup")
	if err != nil {
		return nil, "", err
	}
	if p, err = r.newPool(flags...); err != nil {
		return nil, "", err
	}
	current = p.Use(program)
	return p, current, p.Start(r.ctx)
}

func (p *pool) pid() int { return p.Process().PID() }

func (p *pool) stats() (control.Stats, error) {
	return control.NewClient(p.RunPath("control")).Stats(p.rig.ctx)
}

// create makes a volume and attaches to it.
func (p *pool) create(name string, bytes int64) (*workload.Volume, error) {
	socket, err := p.CreateVolume(p.rig.ctx, name, bytes)
	if err != nil {
		return nil, err
	}
	return p.rig.connect(socket, make([]pattern.ID, bytes/workload.BlockSize))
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
	_, err := p.Run(p.rig.ctx, "volume", "delete", "--force", name)
	return err
}

// hostBytes returns the space that the pool takes on the host's filesystem.
func (p *pool) hostBytes() (total int64, err error) {
	err = filepath.WalkDir(p.Pool, func(path string, _ fs.DirEntry, err error) error {
		var st syscall.Stat_t
		if err == nil && syscall.Lstat(path, &st) == nil {
			total += st.Blocks * 512
		}
		return err
	})
	return total, err
}

// peakResident returns the daemon's peak resident bytes. They include the few
// MiB of the front end's RAM that it has touched.
func (p *pool) peakResident() (int64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid()))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	_, err = fmt.Sscan(rest, &kib)
	return kib << 10, err
}

func (r *rig) connect(socket string, blocks []pattern.ID) (*workload.Volume, error) {
	return workload.Connect(socket, blocks, frontend.Options{Queues: 2, Poll: r.poll, Reconnect: true})
}

// rate runs a job for one run's duration, with a final flush if it writes,
// and returns its requests per second and their number.
func (r *rig) rate(v *workload.Volume, j workload.Job) (perSecond float64, requests int, err error) {
	return r.rateOn(v, 1, j)
}

// rateOn runs it on several queues at once.
func (r *rig) rateOn(v *workload.Volume, queues int, j workload.Job) (perSecond float64, requests int, err error) {
	var group errgroup.Group
	counts, start := make([]int, queues), time.Now()
	for queue := range queues {
		own := j
		own.Queue, own.Until, own.Seed = queue, workload.For(r.duration), rand.Uint64()
		v.Buffer(queue) // allocating is not for goroutines
		group.Go(func() (err error) { counts[queue], err = v.Run(own); return err })
	}
	err = group.Wait()
	for _, n := range counts {
		requests += n
	}
	if err == nil && j.Write {
		err = v.Flush()
	}
	return float64(requests) / time.Since(start).Seconds(), requests, err
}

// samples are the results of the runs of one measurement.
type samples []float64

// quantile interpolates between the two nearest samples.
func (s samples) quantile(q float64) float64 {
	if len(s) == 0 {
		return 0
	}
	sorted := slices.Sorted(slices.Values(s))
	rank := q * float64(len(s)-1)
	low := int(rank)
	return sorted[low] + (rank-float64(low))*(sorted[min(low+1, len(s)-1)]-sorted[low])
}

func (s samples) median() float64 { return s.quantile(0.5) }

// spread is half the range, as a share of the median.
func (s samples) spread() float64 { return (slices.Max(s) - slices.Min(s)) / 2 / s.median() }
