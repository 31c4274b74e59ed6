package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The scenarios in this file measure what volumes cost each other.

// A load is a job that runs in the background until it is stopped.
type load struct {
	stopping atomic.Bool
	done     chan error
	latency  rig.Samples // in microseconds
}

func startLoad(v *workload.Volume, j workload.Job) *load {
	l := &load{done: make(chan error)}
	j.Seed = rand.Uint64()
	j.Until = func(issued int) bool { return issued > 0 && l.stopping.Load() }
	j.Latency = func(d time.Duration) { l.latency = append(l.latency, d.Seconds()*1e6) }
	go func() {
		_, err := v.Run(j)
		l.done <- err
	}()
	return l
}

func (l *load) stop() (rig.Samples, error) {
	l.stopping.Store(true)
	err := <-l.done
	return l.latency, err
}

// probe returns the latencies of single reads of v for as long as during runs.
func probe(v *workload.Volume, during func() error) (rig.Samples, error) {
	reads := startLoad(v, workload.Job{Random: true})
	err := during()
	latency, readErr := reads.stop()
	return latency, errors.Join(err, readErr)
}

func (l *scaleRun) pause() error {
	time.Sleep(l.duration)
	return nil
}

func (l *scaleRun) fairness() error {
	s := &l.small
	if err := l.fill(s); err != nil {
		return err
	}
	quiet, err := s.createFull("quiet", s.bytes)
	if err != nil {
		return err
	}
	busyWith := func(j workload.Job) func() error {
		return func() error {
			_, _, err := l.rate(s.volume, j)
			return err
		}
	}
	for _, neighbour := range []struct {
		name string
		run  func() error
	}{
		{"alone", l.pause},
		{"beside reads at depth 32", busyWith(randomReads)},
		{"beside writes at depth 32", busyWith(randomWrites)},
	} {
		start := time.Now()
		latency, err := probe(quiet, neighbour.run)
		if err != nil {
			return err
		}
		l.report("reads at depth 1, "+neighbour.name, float64(len(latency))/time.Since(start).Seconds(), "/s")
		l.report("their p99", latency.Quantile(0.99), "µs")
	}
	return s.remove("quiet", quiet)
}

func (l *scaleRun) idle() error {
	const volumes = 64
	return l.withPool(func(p *pool) error {
		for i := range volumes {
			v, err := p.create(fmt.Sprint("idle", i), 1<<20)
			if err != nil {
				return err
			}
			defer v.Close()
			if err := errors.Join(v.Fill(nil), v.Verify()); err != nil {
				return err
			}
		}
		time.Sleep(l.duration) // lets the work that followed the writes end
		period := time.Duration(l.rounds) * l.duration
		cpu, err := rig.CPUSeconds(func() error { time.Sleep(period); return nil }, p.PID())
		l.report(fmt.Sprintf("CPU with %d volumes attached", volumes), 100*cpu/period.Seconds(), "% of a core")
		return err
	})
}

func (l *scaleRun) trim() error {
	s := &l.large
	err := l.emptyBesideNeighbour(func() error { return errors.Join(s.volume.Discard(0, s.bytes), s.volume.Flush()) })
	if err == nil {
		err = s.remove(fullName, s.volume)
	}
	s.volume = nil
	return err
}

func (l *scaleRun) deletion() error {
	s := &l.large
	err := l.emptyBesideNeighbour(func() error { return s.remove(fullName, s.volume) })
	s.volume = nil
	return err
}

// emptyBesideNeighbour frees the large pool's blocks while another volume of
// its pool reads. The operation lasts until the host has the space back.
func (l *scaleRun) emptyBesideNeighbour(operation func() error) error {
	s := &l.large
	if err := l.fill(s); err != nil {
		return err
	}
	neighbour, err := s.createFull("neighbour", l.small.bytes)
	if err != nil {
		return err
	}
	usual, usualErr := probe(neighbour, l.pause)
	before, err := s.HostBytes()
	if err := errors.Join(usualErr, err); err != nil {
		return err
	}

	var after int64
	start := time.Now()
	during, err := probe(neighbour, func() error {
		if err := operation(); err != nil {
			return err
		}
		l.reportTime(fmt.Sprintf("%s of %s", l.current, s), time.Since(start))
		freed := func(st control.Stats) bool { return st.PhysicalBlocks <= int64(len(neighbour.Blocks)) }
		if err := s.Await(l.ctx, "the blocks to be freed", waitLimit, freed); err != nil {
			return err
		}
		var err error
		after, err = s.awaitSpace(before - s.bytes*95/100)
		return err
	})
	if err != nil {
		return err
	}
	l.reportTime("until the space stopped coming back", time.Since(start))
	l.reportBytes("space returned to the host", before-after)
	l.report("neighbour's usual p99", usual.Quantile(0.99), "µs")
	l.report("neighbour's p99 meanwhile", during.Quantile(0.99), "µs")
	l.report("neighbour's p99 against the usual", during.Quantile(0.99)/usual.Quantile(0.99), "×")
	l.report("neighbour's slowest read meanwhile", during.Quantile(1), "µs")
	return s.remove("neighbour", neighbour)
}

// awaitSpace waits until the pool takes at most goal bytes on the host, or has
// stopped shrinking, and returns what it takes.
func (p *pool) awaitSpace(goal int64) (int64, error) {
	const stalled = 15 * time.Second
	var last int64
	for changed := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		now, err := p.HostBytes()
		if now != last {
			last, changed = now, time.Now()
		}
		if err != nil || now <= goal || time.Since(changed) > stalled {
			return now, err
		}
	}
}
