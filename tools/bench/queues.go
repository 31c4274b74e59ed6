package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

const manyQueues = 4

// queues shows when one volume takes more than one core. Its requests are too small
// to be shared out one by one, and the disk is no limit: reads come from the host
// cache, and writes are duplicates.
func (l *scaleRun) queues() error {
	p, err := l.startPool("--host-cache=auto")
	if err != nil {
		return err
	}
	bytes := min(l.small.bytes, 128<<20)
	socket, err := p.CreateVolume(l.ctx, benchName, bytes)
	if err != nil {
		return err
	}
	v, err := workload.Connect(socket, make([]pattern.ID, bytes/workload.BlockSize), frontend.Options{Queues: manyQueues})
	if err != nil {
		return err
	}
	defer v.Close()
	var common [256]pattern.ID
	for i := range common {
		common[i] = pattern.New()
	}
	reads, writes := randomReads, randomWrites
	reads.Blocks, writes.Content = 4, func(int) pattern.ID { return common[rand.N(len(common))] }
	return errors.Join(v.Fill(nil),
		l.runOnQueues(p, v, "16 KiB reads", reads, 1), l.runOnQueues(p, v, "16 KiB reads", reads, manyQueues),
		l.runOnQueues(p, v, "4 KiB writes", writes, 1), l.runOnQueues(p, v, "4 KiB writes", writes, manyQueues),
		v.Verify(), p.Destroy())
}

func (l *scaleRun) runOnQueues(p *pool, v *workload.Volume, load string, job workload.Job, queues int) error {
	began, period, share := time.Now(), time.Duration(l.rounds)*l.duration, len(v.Blocks)/queues
	var requests atomic.Int64
	var loops int
	cpu, err := rig.CPUSeconds(func() error {
		var jobs errgroup.Group
		for i := range queues {
			v.Buffer(i)
			j := job
			j.Queue, j.Start, j.End, j.Until = i, i*share, (i+1)*share, workload.For(period)
			jobs.Go(func() error {
				n, err := v.Run(j)
				requests.Add(int64(n))
				return err
			})
		}
		time.Sleep(period * 3 / 4)
		loops = p.eventLoops()
		return jobs.Wait()
	}, p.PID())
	name, took := fmt.Sprintf("%s, queues %d: ", load, queues), time.Since(began).Seconds()
	l.report(name+"requests", float64(requests.Load())/took, "a second")
	l.report(name+"event loops", float64(loops), "threads")
	l.report(name+"daemon's processor time", cpu/took, "cores")
	return err
}

// eventLoops counts the daemon's io_urings, of which each loop has one.
func (p *pool) eventLoops() (n int) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.PID()))
	for _, path := range descriptors {
		if target, _ := os.Readlink(path); target == "anon_inode:[io_uring]" {
			n++
		}
	}
	return n
}
