package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/hdd"
	"vhost-dedup/internal/testkit/testbed"
)

const (
	mib      = 1 << 20
	diskSize = 32 << 30
	ourName  = "vhost-dedup"
)

// A rig is one contender on a disk of its own.
type rig struct {
	*testbed.Bed
	name       string
	serveFlags []string
	disk       *testbed.HDD    // nil on the host's disk
	daemon     *testbed.Daemon // nil for a rival
	// release closes the rig's front ends, which the bed knows nothing of.
	release []func()
}

// onHost calls use with a rig on the host's disk, and adds the logs to its error.
func (b *bench) onHost(ctx context.Context, name string, use func(*rig) error) error {
	bed, err := testbed.New("")
	if err != nil {
		return err
	}
	r := &rig{Bed: bed, name: name, serveFlags: b.serveFlags}
	if err = use(r); err != nil && ctx.Err() == nil {
		err = fmt.Errorf("%s: %w\n%s", name, err, r.Report())
	} else if b.verbose {
		fmt.Println(r.Report())
	}
	r.disconnect()
	if r.disk != nil { // nobody need wait for the last checkpoint
		err = errors.Join(err, r.disk.Hurry(r.stop))
	}
	return errors.Join(err, bed.Close())
}

// onHDD is onHost with ext4 on a simulated HDD. prepare fills the disk, in no
// time, and leaves it cold for measure.
func (b *bench) onHDD(ctx context.Context, name string, prepare, measure func(*rig) error) error {
	return b.onHost(ctx, name, func(r *rig) (err error) {
		if r.disk, err = r.StartExt4HDD(ctx, diskSize); err != nil {
			return err
		}
		if err := r.disk.Hurry(func() error { return prepare(r) }); err != nil {
			return err
		}
		if err := r.cool(); err != nil {
			return err
		}
		return measure(r)
	})
}

// file returns the path of name on the rig's disk.
func (r *rig) file(name string) string {
	if r.disk == nil {
		return r.Path(name)
	}
	return filepath.Join(r.disk.Path, name)
}

// newPool starts a daemon whose whole pool is on the rig's disk.
func (r *rig) newPool(ctx context.Context, flags ...string) (err error) {
	if r.daemon, err = r.NewDaemon(slices.Concat(flags, r.serveFlags)...); err != nil {
		return err
	}
	r.daemon.Pool = r.file("pool")
	return r.daemon.Start(ctx)
}

func (r *rig) disconnect() {
	for _, release := range r.release {
		release()
	}
	r.release = nil
}

func (r *rig) stop() error {
	r.disconnect()
	if r.daemon == nil {
		return nil
	}
	return r.daemon.Stop()
}

// cool stops the daemon and drops what the host caches of the disk.
func (r *rig) cool() error {
	return r.disk.Hurry(func() error {
		if err := r.stop(); err != nil {
			return err
		}
		return r.disk.Remount()
	})
}

// counters and stats are the fields of `stats --json` that matter here.
type counters struct {
	Read      int64 `json:"blocks_read"`
	Borrowed  int64 `json:"blocks_read_borrowed"`
	Cached    int64 `json:"blocks_read_cached"`
	FromDisk  int64 `json:"blocks_read_disk"`
	Shared    int64 `json:"blocks_read_shared"`
	Compacted int64 `json:"bytes_compacted"`
}

type stats struct {
	counters
	PhysicalBlocks int64 `json:"physical_blocks"`
	StoredBytes    int64 `json:"stored_bytes"`
	HostCacheBytes int64 `json:"host_cache_bytes"`
	IndexReady     bool  `json:"index_ready"`
}

func (c counters) since(earlier counters) counters {
	return counters{
		c.Read - earlier.Read, c.Borrowed - earlier.Borrowed, c.Cached - earlier.Cached,
		c.FromDisk - earlier.FromDisk, c.Shared - earlier.Shared, c.Compacted - earlier.Compacted,
	}
}

// stats is zero unless a daemon runs.
func (r *rig) stats(ctx context.Context) (s stats, err error) {
	if r.daemon == nil || r.daemon.Process() == nil {
		return s, nil
	}
	out, err := r.daemon.Run(ctx, "stats", "--json")
	if err != nil {
		return s, err
	}
	return s, json.Unmarshal([]byte(out), &s)
}

// hostCacheBytes returns the capacity of the host cache, which must have one.
func (r *rig) hostCacheBytes(ctx context.Context) (int64, error) {
	s, err := r.stats(ctx)
	if err == nil && s.HostCacheBytes == 0 {
		err = errNoHostCache
	}
	return s.HostCacheBytes, err
}

var errNoHostCache = errors.New("this needs a host cache, and the daemon's stats show no host_cache_bytes")

func (r *rig) usage() (hdd.Usage, error) {
	if r.disk == nil {
		return hdd.Usage{}, nil
	}
	return r.disk.Usage()
}

// measure returns what work cost.
func (r *rig) measure(ctx context.Context, work func() error) (sample, error) {
	statsBefore, err := r.stats(ctx)
	if err != nil {
		return sample{}, err
	}
	before, err := r.usage()
	if err != nil {
		return sample{}, err
	}
	start := time.Now()
	if err := work(); err != nil {
		return sample{}, err
	}
	s := sample{Name: r.name, Seconds: time.Since(start).Seconds()}
	after, err := r.usage()
	if err != nil {
		return sample{}, err
	}
	statsAfter, err := r.stats(ctx)
	s.Disk, s.Counted = after.Since(before), statsAfter.since(statsBefore.counters)
	return s, err
}

// awaitRest waits until the disk has had nothing to do for quiet, and reports
// whether that happened within limit.
func (r *rig) awaitRest(ctx context.Context, quiet, limit time.Duration) (bool, error) {
	var last hdd.Usage
	start := time.Now()
	for changed := start; time.Since(start) < limit; {
		usage, err := r.usage()
		if err != nil {
			return false, err
		}
		if usage != last {
			last, changed = usage, time.Now()
		}
		if time.Since(changed) >= quiet {
			return true, nil
		}
		if err := pause(ctx); err != nil {
			return false, err
		}
	}
	return false, nil
}

// awaitStats polls until holds is true, and reports whether it was within limit.
func (r *rig) awaitStats(ctx context.Context, limit time.Duration, holds func(stats) bool) (bool, error) {
	for start := time.Now(); time.Since(start) < limit; {
		s, err := r.stats(ctx)
		if err != nil || holds(s) {
			return err == nil, err
		}
		if err := pause(ctx); err != nil {
			return false, err
		}
	}
	return false, nil
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(100 * time.Millisecond):
		return nil
	}
}
