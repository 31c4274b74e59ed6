package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/hdd"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

const (
	mib      = rig.MiB
	diskSize = 32 << 30
	ourName  = "vhost-dedup"
)

// A testHost is one server on a disk of its own.
type testHost struct {
	*testbed.Bed
	name       string
	serveFlags []string
	disk       *testbed.HDD // nil on the host's disk
	daemon     *rig.Daemon  // nil for a baseline
	// beforeStart is what the disk had done before startCold's last start.
	beforeStart hdd.Usage
	// release closes the host's front ends, which the bed knows nothing of.
	release []func()
}

// onHost calls use with a testHost on the host's disk, and adds the logs to its error.
func (b *bench) onHost(ctx context.Context, name string, use func(*testHost) error) error {
	return rig.WithBed(ctx, "", func(bed *testbed.Bed) error {
		if b.binary != "" {
			if err := bed.UseBinary(b.binary); err != nil {
				return err
			}
		}
		r := &testHost{Bed: bed, name: name, serveFlags: b.serveFlags}
		err := use(r)
		if err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		} else if b.verbose {
			fmt.Println(r.Report())
		}
		r.disconnect()
		if r.disk != nil { // nobody need wait for the last checkpoint
			err = errors.Join(err, r.disk.Unthrottled(r.stop))
		}
		return err
	})
}

// onHDD is onHost with ext4 on a simulated HDD. prepare fills the disk, in no
// time, and leaves it cold for measure.
func (b *bench) onHDD(ctx context.Context, name string, prepare, measure func(*testHost) error) error {
	return b.onHDDOfSize(ctx, name, diskSize, prepare, measure)
}

func (b *bench) onHDDOfSize(ctx context.Context, name string, size int64, prepare, measure func(*testHost) error) error {
	return b.onHost(ctx, name, func(r *testHost) (err error) {
		if r.disk, err = r.StartExt4HDD(ctx, size); err != nil {
			return err
		}
		if err := r.disk.Unthrottled(func() error { return prepare(r) }); err != nil {
			return err
		}
		if err := r.dropCaches(); err != nil {
			return err
		}
		return measure(r)
	})
}

// file returns the path of name on r's disk.
func (r *testHost) file(name string) string {
	if r.disk == nil {
		return r.Path(name)
	}
	return filepath.Join(r.disk.Path, name)
}

// newPool starts a daemon whose whole pool is on r's disk.
func (r *testHost) newPool(ctx context.Context, flags ...string) error {
	if err := r.usePool(r.file("pool"), flags...); err != nil {
		return err
	}
	return r.daemon.Start(ctx)
}

// usePool gives r a daemon for the pool in dir, and does not start it.
func (r *testHost) usePool(dir string, flags ...string) error {
	d, err := r.NewDaemon(slices.Concat(flags, r.serveFlags)...)
	if err == nil {
		d.Pool, r.daemon = dir, &rig.Daemon{Daemon: d}
	}
	return err
}

func (r *testHost) disconnect() {
	for _, release := range r.release {
		release()
	}
	r.release = nil
}

func (r *testHost) stop() error {
	r.disconnect()
	if r.daemon == nil {
		return nil
	}
	return r.daemon.Stop()
}

// dropCaches stops the daemon and drops what the host caches of the disk.
func (r *testHost) dropCaches() error {
	if r.disk == nil {
		if err := r.stop(); err != nil {
			return err
		}
		return rig.Uncache(r.daemon.Pool)
	}
	return r.disk.Unthrottled(func() error {
		if err := r.stop(); err != nil {
			return err
		}
		return r.disk.Remount()
	})
}

// counters are those of the daemon that the results keep.
type counters struct {
	Read      int64 `json:"blocks_read"`
	Borrowed  int64 `json:"blocks_read_borrowed"`
	Cached    int64 `json:"blocks_read_cached"`
	FromDisk  int64 `json:"blocks_read_disk"`
	Shared    int64 `json:"blocks_read_shared"`
	Compacted int64 `json:"bytes_compacted"`
}

func countedBetween(a, b control.Stats) counters {
	return counters{
		b.BlocksRead - a.BlocksRead, b.BlocksReadBorrowed - a.BlocksReadBorrowed, b.BlocksReadCached - a.BlocksReadCached,
		b.BlocksReadDisk - a.BlocksReadDisk, b.BlocksReadShared - a.BlocksReadShared, b.BytesCompacted - a.BytesCompacted,
	}
}

// stats is zero unless a daemon runs.
func (r *testHost) stats(ctx context.Context) (control.Stats, error) {
	if r.daemon == nil || r.daemon.Process() == nil {
		return control.Stats{}, nil
	}
	return r.daemon.Stats(ctx)
}

// hostCacheBytes returns the capacity of the host cache, which must have one.
func (r *testHost) hostCacheBytes(ctx context.Context) (int64, error) {
	s, err := r.stats(ctx)
	if err == nil && s.HostCacheBytes == 0 {
		err = errNoHostCache
	}
	return s.HostCacheBytes, err
}

var errNoHostCache = errors.New("this needs a host cache, and the daemon's stats show no host_cache_bytes")

func (r *testHost) usage() (hdd.Usage, error) {
	if r.disk == nil {
		return hdd.Usage{}, nil
	}
	return r.disk.Usage()
}

// measure returns what work cost.
func (r *testHost) measure(ctx context.Context, work func() error) (sample, error) {
	statsBefore, err1 := r.stats(ctx)
	before, err2 := r.usage()
	if err := errors.Join(err1, err2); err != nil {
		return sample{}, err
	}
	seconds, err := rig.Timed(work)
	if err != nil {
		return sample{}, err
	}
	after, err1 := r.usage()
	statsAfter, err2 := r.stats(ctx)
	return sample{Name: r.name, Seconds: seconds, Disk: after.Since(before), Counted: countedBetween(statsBefore, statsAfter)}, errors.Join(err1, err2)
}

// awaitIdle waits until the disk has had nothing to do for quiet.
func (r *testHost) awaitIdle(ctx context.Context, quiet, limit time.Duration) error {
	last, changed := hdd.Usage{}, time.Now()
	return rig.Poll(ctx, "the disk to be idle", 100*time.Millisecond, limit, func() (bool, error) {
		usage, err := r.usage()
		if usage != last {
			last, changed = usage, time.Now()
		}
		return time.Since(changed) >= quiet, err
	})
}
