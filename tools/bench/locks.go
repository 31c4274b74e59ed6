package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/google/pprof/profile"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

const busyVolumes = 16

// sharedLocks are told apart by the code that holds them. Any other is the pool's.
var sharedLocks = []struct{ name, code string }{
	{"borrow table's shards", "vhost-dedup/cache."},
	{"host cache's shards", "/hostcache."},
	{"index's shards", "/index.(*Index).Search"},
	{"lock of reads in flight", ".(*sharedReads)."},
	{"journal's lock", ".(*Journal).writeLocked"},
}

// locks measures what share of the daemon's processor time is spent holding locks
// that volumes share. Unlike time on the clock, that does not depend on the cores.
func (l *scaleRun) locks() error {
	p, err := l.newPool()
	if err != nil {
		return err
	}
	program, path := l.bed.Path("vhost-dedup"), l.bed.Path("profile")
	if err := rig.Command(l.ctx, "go", "build", "-tags=lockprofile", "-o", program, "vhost-dedup/cmd/vhost-dedup"); err != nil {
		return err
	}
	p.Use(program)
	p.Env = []string{"LOCK_PROFILE=" + path} // and the default host cache
	if err := p.Start(l.ctx); err != nil {
		return err
	}
	volumes, release, err := p.lentClones(max(l.small.bytes/busyVolumes, 4<<20))
	if err != nil {
		return err
	}
	measure := func(name string, j workload.Job) error {
		recorded, err := p.profile(path, func() error { return l.runOnAll(volumes, j) })
		if err == nil {
			l.reportLocks(name, recorded)
		}
		return err
	}
	err = errors.Join(measure("borrowed reads", randomReads), release())
	for _, v := range volumes {
		defer v.Close()
		err = errors.Join(err, v.Fill(nil))
	}
	return errors.Join(err,
		measure("random reads", randomReads),
		measure("sequential reads", workload.Job{Blocks: workload.MiB, Depth: 2}),
		measure("sequential writes", workload.Job{Blocks: workload.MiB, Depth: 2, Write: true}),
		measure("random writes", randomWrites),
		p.Destroy())
}

// lentClones attaches to clones of a volume that another guest holds in its RAM.
func (p *pool) lentClones(bytes int64) (clones []*workload.Volume, release func() error, err error) {
	original, err := p.createFull(benchName, bytes)
	if err != nil {
		return nil, nil, err
	}
	defer original.Close()
	for i := range busyVolumes {
		name := fmt.Sprint("clone", i)
		if err := p.Volume(p.bench.ctx, "clone", benchName, name); err != nil {
			return nil, nil, err
		}
		v, err := workload.Connect(p.Socket(name), slices.Clone(original.Blocks), frontend.Options{})
		if err != nil {
			return nil, nil, err
		}
		clones = append(clones, v)
	}
	release, err = target{volume: original, pool: p}.lend(comparison{cached: true})
	return clones, release, err
}

func (l *scaleRun) runOnAll(volumes []*workload.Volume, j workload.Job) (err error) {
	var loads []*load
	for _, v := range volumes {
		loads = append(loads, startLoad(v, j))
	}
	time.Sleep(time.Duration(l.rounds) * l.duration)
	for _, load := range loads {
		load.stopping.Store(true)
	}
	for _, load := range loads {
		_, failure := load.stop()
		err = errors.Join(err, failure)
	}
	return err
}

// profile has a daemon that was built for it record while during runs.
func (p *pool) profile(path string, during func() error) (*profile.Profile, error) {
	toggle := func(awaited string) error {
		if err := syscall.Kill(p.PID(), syscall.SIGUSR1); err != nil {
			return err
		}
		return p.Process().Await(p.bench.ctx, func() bool { _, err := os.Stat(awaited); return err == nil })
	}
	if err := errors.Join(toggle(path+".partial"), during(), toggle(path)); err != nil {
		return nil, err
	}
	defer os.Remove(path)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return profile.ParseData(data)
}

func (l *scaleRun) reportLocks(load string, recorded *profile.Profile) {
	const poolAlone, poolReading = "pool's lock, alone", "pool's lock, as a reader"
	held, total := map[string]int64{}, int64(0)
	for _, sample := range recorded.Sample {
		switch total += sample.Value[0]; {
		case sample.HasLabel("lock", "reading"):
			held[poolReading] += sample.Value[0]
		case sample.HasLabel("lock", "exclusive"):
			held[lockOf(sample, poolAlone)] += sample.Value[0]
		}
	}
	names := []string{poolAlone, poolReading}
	for _, lock := range sharedLocks {
		names = append(names, lock.name)
	}
	for _, name := range names {
		l.report(load+": "+name, 100*rig.Share(held[name], total), "%")
	}
}

func lockOf(sample *profile.Sample, otherwise string) string {
	for _, location := range sample.Location {
		for _, line := range location.Line {
			for _, lock := range sharedLocks {
				if strings.Contains(line.Function.Name, lock.code) {
					return lock.name
				}
			}
		}
	}
	return otherwise
}
