package main

import (
	"errors"
	"fmt"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The scenarios in this file measure what a pool's size costs.

func (l *scaleRun) memory() (err error) {
	const budget = "--memory=64M"
	s := &l.large
	if s.pool, err = l.startPool(budget); err != nil {
		return err
	}
	if err := l.fill(s); err != nil {
		return err
	}
	for _, load := range []struct {
		name string
		job  workload.Job
	}{{"reads", randomReads}, {"writes", randomWrites}} {
		rate, _, err := l.rate(s.volume, load.job)
		if err != nil {
			return err
		}
		l.report(fmt.Sprintf("random %s at %s with %s", load.name, s, budget), rate, "/s")
	}
	if err := s.volume.Verify(); err != nil {
		return err
	}
	memory, memoryErr := rig.MemoryOf(s.PID())
	st, err := s.Stats(l.ctx)
	if err := errors.Join(memoryErr, err); err != nil {
		return err
	}
	l.reportBytes("peak resident size", memory.Peak)
	l.report("index entries forgotten", float64(st.IndexForgotten), "")
	s.Flags = l.serveFlags
	return s.Restart(l.ctx)
}

func (l *scaleRun) index() error {
	for _, s := range []*fullPool{&l.small, &l.large} {
		if err := l.fill(s); err != nil {
			return err
		}
		st, err := s.Stats(l.ctx)
		if err != nil {
			return err
		}
		l.report(fmt.Sprintf("index per block covered at %s", s), rig.Share(st.IndexBytes, min(st.IndexEntries, st.PhysicalBlocks)), "bytes")
		l.report(fmt.Sprintf("blocks covered at %s", s), 100*min(1, rig.Share(st.IndexEntries, st.PhysicalBlocks)), "%")
	}
	return nil
}

func (l *scaleRun) throughput() error {
	if err := l.fill(&l.small, &l.large); err != nil {
		return err
	}
	for _, j := range []workload.Job{randomReads, randomWrites} {
		var small, large rig.Samples
		for range l.rounds {
			smallRate, _, smallErr := l.rate(l.small.volume, j)
			largeRate, _, err := l.rate(l.large.volume, j)
			if err := errors.Join(smallErr, err); err != nil {
				return err
			}
			small, large = append(small, smallRate), append(large, largeRate)
		}
		name := "random reads"
		if j.Write {
			name = "random writes"
		}
		l.report(fmt.Sprintf("%s at %s", name, &l.small), small.Median(), "/s")
		l.report(fmt.Sprintf("%s at %s", name, &l.large), large.Median(), "/s")
		l.report(name+", large against small", large.Median()/small.Median(), "×")
	}
	return nil
}

func (l *scaleRun) restart() error {
	for _, s := range []*fullPool{&l.small, &l.large} {
		if err := l.fill(s); err != nil {
			return err
		}
		var seconds rig.Samples
		for range l.rounds {
			pause, err := l.interrupt(s, s.Kill)
			if err != nil {
				return err
			}
			seconds = append(seconds, pause.Seconds())
		}
		l.report(fmt.Sprintf("longest request across a SIGKILL at %s, median", s), 1e3*seconds.Median(), "ms")
		l.report(fmt.Sprintf("longest request across a SIGKILL at %s, worst", s), 1e3*seconds.Quantile(1), "ms")
		if err := s.volume.Verify(); err != nil {
			return err
		}
	}
	return nil
}

// interrupt stops and restarts the daemon under unflushed random writes, and
// returns the pause that the guest saw.
func (l *scaleRun) interrupt(s *fullPool, stop func() error) (time.Duration, error) {
	load := startLoad(s.volume, randomWrites)
	time.Sleep(l.duration)
	err := errors.Join(stop(), s.Start(l.ctx))
	latency, loadErr := load.stop()
	return time.Duration(latency.Quantile(1) * float64(time.Microsecond)), errors.Join(err, loadErr)
}

// upgrade replaces the program of format 1 under a guest, once for each way to stop it.
func (l *scaleRun) upgrade() error {
	for _, signal := range []string{"SIGTERM", "SIGKILL"} {
		p, current, err := l.startRelease(testbed.Format1)
		if err != nil {
			return err
		}
		s, stop := &fullPool{pool: p, bytes: l.large.bytes}, p.Stop
		if err := l.fill(s); err != nil {
			return err
		}
		if p.Use(current); signal == "SIGKILL" {
			stop = p.Kill
		}
		pause, err := l.interrupt(s, stop)
		if err = errors.Join(err, s.volume.Verify()); err != nil {
			return err
		}
		l.reportTime(fmt.Sprintf("longest request across a %s and an upgrade at %s", signal, s), pause)
		s.volume.Close()
		if err := p.Destroy(); err != nil {
			return err
		}
	}
	return nil
}

func (l *scaleRun) clone() error {
	s := &l.large
	if err := l.fill(s); err != nil {
		return err
	}
	var seconds rig.Samples
	for range l.rounds {
		start := time.Now()
		if err := s.Volume(l.ctx, "clone", fullName, "clone"); err != nil {
			return err
		}
		seconds = append(seconds, time.Since(start).Seconds())
		v, err := l.connect(s.Socket("clone"), s.volume.Blocks)
		if err != nil {
			return err
		}
		_, err = v.Run(workload.Job{Random: true, Depth: 32, Until: func(issued int) bool { return issued == 10_000 }})
		if err := errors.Join(err, s.remove("clone", v)); err != nil {
			return err
		}
	}
	l.report(fmt.Sprintf("volume clone of %s, median", s), 1e3*seconds.Median(), "ms")
	l.report(fmt.Sprintf("volume clone of %s, worst", s), 1e3*seconds.Quantile(1), "ms")
	return nil
}

func (l *scaleRun) empty() error {
	const bytes = 16 << 40
	return l.withPool(func(p *pool) error {
		spaceBefore, err1 := p.HostBytes()
		residentBefore, err2 := rig.MemoryOf(p.PID())
		start := time.Now()
		socket, err := p.CreateVolume(l.ctx, "empty", bytes)
		if err := errors.Join(err1, err2, err); err != nil {
			return err
		}
		l.reportTime("volume create of 16 TiB", time.Since(start))

		d, err := frontend.Connect(socket, frontend.Options{})
		if err != nil {
			return err
		}
		defer d.Close()
		block := make([]byte, workload.BlockSize)
		if _, err := d.ReadAt(block, bytes-workload.BlockSize); err != nil {
			return err
		}
		if !pattern.Zero.Matches(block) {
			return errors.New("the last block is not zero")
		}
		space, err1 := p.HostBytes()
		resident, err2 := rig.MemoryOf(p.PID())
		l.reportBytes("added space on the host", space-spaceBefore)
		l.reportBytes("added resident size, attached", resident.Peak-residentBefore.Peak)
		return errors.Join(err1, err2)
	})
}

func (l *scaleRun) references() error {
	return l.withPool(func(p *pool) error {
		mebibytes := (l.referenceCount + workload.MiB - 1) / workload.MiB
		v, err := p.create("same", int64(mebibytes)<<20)
		if err != nil {
			return err
		}
		defer v.Close()
		id, start := pattern.New(), time.Now()
		if err := v.Fill(func(int) pattern.ID { return id }); err != nil {
			return err
		}
		l.reportTime("writing", time.Since(start))
		if _, _, err := l.rate(v, randomReads); err != nil {
			return err
		}
		st, err := p.Stats(l.ctx)
		if err != nil {
			return err
		}
		l.report("references", float64(st.LogicalBlocks), "")
		l.report("blocks stored", float64(st.PhysicalBlocks), "")

		start = time.Now()
		if err := errors.Join(v.Discard(0, int64(mebibytes)<<20), v.Flush()); err != nil {
			return err
		}
		err = p.Await(l.ctx, "the block to be freed", waitLimit, func(st control.Stats) bool { return st.PhysicalBlocks == 0 })
		l.reportTime("trimming until the block is free", time.Since(start))
		return err
	})
}

func (l *scaleRun) aging() error {
	return l.withPool(func(p *pool) error {
		v, err := p.createFull("aging", l.small.bytes)
		if err != nil {
			return err
		}
		defer v.Close()
		if err := l.readThrough(p, v, "fresh"); err != nil {
			return err
		}
		if err := errors.Join(rig.Age(l.ctx, v, 3), v.Flush()); err != nil {
			return err
		}
		return l.readThrough(p, v, "overwritten three times")
	})
}

func (l *scaleRun) readThrough(p *pool, v *workload.Volume, state string) error {
	before, err := p.Stats(l.ctx)
	if err != nil {
		return err
	}
	mebibytes := float64(len(v.Blocks) / workload.MiB)
	var speed rig.Samples
	for range l.rounds {
		start := time.Now()
		if err := v.Verify(); err != nil {
			return err
		}
		speed = append(speed, mebibytes/time.Since(start).Seconds())
	}
	after, err := p.Stats(l.ctx)
	l.report("sequential read, "+state, speed.Median(), "MiB/s")
	l.report("disk requests, "+state, float64(after.DiskReads-before.DiskReads)/mebibytes/float64(l.rounds), "per MiB")
	return err
}
