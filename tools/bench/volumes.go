package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/procfs"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// releasedVolumes is the most that a pool of format 2 holds.
const releasedVolumes = 4096

// A crowdedPool has one volume with a guest, and otherwise snapshots of a small one.
type crowdedPool struct {
	*scaleRun
	fullPool
	label string
	count int
}

// volumes measures what many idle ones cost, against the release of format 2.
func (l *scaleRun) volumes() error {
	few := min(l.volumeCount, releasedVolumes)
	p, _, err := l.startRelease(testbed.Format2)
	if err != nil {
		return err
	}
	measure := func(p *pool, program string, count int) error {
		c := &crowdedPool{l, fullPool{pool: p, bytes: minSize}, fmt.Sprintf("%s, %d volumes: ", program, count), count}
		for _, step := range []func() error{c.makeSnapshots, c.restarts, c.listings, c.checkpoints} {
			if err := step(); err != nil {
				return err
			}
		}
		c.volume.Close()
		return nil
	}
	if err := measure(p, "release", few); err != nil {
		return err
	}
	if err := p.Destroy(); err != nil {
		return err
	}
	for _, count := range slices.Compact([]int{few, l.volumeCount}) {
		if err := l.withPool(func(p *pool) error { return measure(p, "current", count) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *crowdedPool) timed(what string, do func() error) error {
	start := time.Now()
	err := do()
	c.reportTime(c.label+what, time.Since(start))
	return err
}

func (c *crowdedPool) reportMemory(when string) error {
	stats, err := c.Client().StatsWith(c.ctx, control.StatsOptions{Brief: true})
	c.reportBytes(c.label+"resident "+when, stats.ResidentBytes)
	return err
}

// makeSnapshots asks the daemon for as many as it has descriptors for, and makes the
// rest while it is stopped.
func (c *crowdedPool) makeSnapshots() error {
	source, err := c.createFull("source", 1<<20)
	if err != nil {
		return err
	}
	source.Close()
	if _, err := c.CreateVolume(c.ctx, fullName, c.bytes); err != nil {
		return err
	}
	var specs []control.Spec
	for i := range c.count - 2 {
		specs = append(specs, control.Spec{Source: "source", Name: fmt.Sprint("snapshot-", i), Snapshot: true})
	}
	start, made := time.Now(), 0
	for group := range slices.Chunk(specs, dedup.MaxCopies) {
		if _, err := control.CopyVolumes.Call(c.ctx, c.Client(), "", group); fault.KindOf(err) == fault.NoSpace {
			break
		} else if err != nil {
			return err
		}
		made += len(group)
	}
	c.reportTime(fmt.Sprintf("%sthe daemon makes %d", c.label, made), time.Since(start))
	if err := c.Stop(); err != nil || made == len(specs) {
		return err
	}
	return c.timed(fmt.Sprintf("the library makes the %d that lack descriptors", len(specs)-made), func() error { return copyOffline(c.Pool, specs[made:]) })
}

func copyOffline(dir string, specs []control.Spec) error {
	p, err := dedup.Open(dir, dedup.Options{})
	if err != nil {
		return err
	}
	for group := range slices.Chunk(specs, dedup.MaxCopies) {
		var copies []dedup.Copy
		for _, spec := range group {
			copies = append(copies, dedup.Copy{Source: spec.Source, Name: spec.Name, ReadOnly: true})
		}
		if _, err = p.Copy(copies...); err != nil {
			break
		}
	}
	return errors.Join(err, p.Close())
}

func (c *crowdedPool) restarts() (err error) {
	if err := c.timed("start", func() error { return c.Start(c.ctx) }); err != nil {
		return err
	}
	time.Sleep(2 * c.duration) // for the last sockets
	if err := c.reportMemory("after the start"); err != nil {
		return err
	}
	if c.volume, err = c.connect(c.Socket(fullName), make([]pattern.ID, c.bytes/workload.BlockSize)); err != nil {
		return err
	}
	if err := c.volume.Fill(nil); err != nil {
		return err
	}
	for _, way := range []struct {
		signal string
		stop   func() error
	}{{"SIGTERM", c.Stop}, {"SIGKILL", c.Kill}} {
		pause, err := c.interrupt(&c.fullPool, way.stop)
		if err != nil {
			return err
		}
		c.reportTime(c.label+"a guest's pause across a "+way.signal, pause)
		time.Sleep(2 * c.duration)
	}
	return nil
}

// beside reports the latency of a guest's job for as long as during runs.
func (c *crowdedPool) beside(what string, j workload.Job, during func() error) error {
	guest := startLoad(c.volume, j)
	var err error
	for start := time.Now(); err == nil && time.Since(start) < time.Duration(c.rounds)*c.duration; {
		err = during()
	}
	latency, errGuest := guest.stop()
	c.report(c.label+what+", p99", latency.Quantile(0.99), "µs")
	c.report(c.label+what+", longest", latency.Quantile(1), "µs")
	return errors.Join(err, errGuest)
}

func (c *crowdedPool) listings() error {
	// The answer is not decoded, which would measure the front end's process.
	list := func() error { return errors.Join(c.fetch("/v1/volumes"), c.fetch("/v1/stats")) }
	writes := workload.Job{Random: true, Write: true}
	return errors.Join(
		c.timed("volume list", func() error { return c.Volume(c.ctx, "list") }),
		c.timed("stats", func() error { _, err := c.Run(c.ctx, "stats"); return err }),
		c.beside("writes at depth 1", writes, c.pause),
		c.beside("writes at depth 1 beside listings", writes, list),
		c.reportMemory("after listings"))
}

func (c *crowdedPool) fetch(path string) error {
	conn, err := new(net.Dialer).DialContext(c.ctx, "unix", c.RunPath("control"))
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n\r\n", path); err != nil {
		return err
	}
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if _, err = io.Copy(io.Discard, answer.Body); answer.StatusCode != http.StatusOK {
		return fmt.Errorf("GET %s: %s", path, answer.Status)
	}
	return err
}

// checkpoints uses that a scrub of a sound pool ends with one, and writes nothing else.
func (c *crowdedPool) checkpoints() error {
	scrub := func() error { _, err := control.ScrubPool.Call(c.ctx, c.Client(), "", control.None{}); return err }
	if err := errors.Join(c.beside("writes at depth 32, with their checkpoints", randomWrites, c.pause), c.volume.Flush(), scrub()); err != nil {
		return err
	}
	if _, err := c.volume.Run(workload.Job{Write: true, Until: func(issued int) bool { return issued == 1 }}); err != nil {
		return err
	}
	before, errBefore := bytesWritten(c.PID())
	errScrub := c.timed("scrub", scrub)
	after, errAfter := bytesWritten(c.PID())
	c.report(c.label+"written by a checkpoint after one write", float64(after-before)/1024, "KiB")
	return errors.Join(errBefore, errScrub, errAfter)
}

// bytesWritten counts those of a process's system calls.
func bytesWritten(pid int) (int64, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return 0, err
	}
	counts, err := process.IO()
	return int64(counts.WChar), err
}
