package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

const manyQueues = 4

// queues shows one volume taking more than one core. Its requests are too small to
// be shared out one by one, and are duplicates, so that the disk is no limit.
func (l *lab) queues() error {
	return l.withPool(func(p *pool) error {
		socket, err := p.CreateVolume(l.ctx, benchName, l.small.bytes)
		if err != nil {
			return err
		}
		v, err := workload.Connect(socket, make([]pattern.ID, l.small.bytes/workload.BlockSize), frontend.Options{Queues: manyQueues})
		if err != nil {
			return err
		}
		defer v.Close()
		return errors.Join(l.writeOnQueues(p, v, 1), l.writeOnQueues(p, v, manyQueues), v.Verify())
	})
}

func (l *lab) writeOnQueues(p *pool, v *workload.Volume, queues int) error {
	var common [256]pattern.ID
	for i := range common {
		common[i] = pattern.New()
	}
	before, errBefore := cpuTime(p.pid())
	began, share := time.Now(), len(v.Blocks)/queues
	var writers errgroup.Group
	var requests atomic.Int64
	for i := range queues {
		v.Buffer(i)
		writers.Go(func() error {
			turn := 0
			n, err := v.Run(workload.Job{
				Write: true, Random: true, Depth: 32, Queue: i, Start: i * share, End: (i + 1) * share,
				Until:   workload.For(time.Duration(l.rounds) * l.duration),
				Content: func(int) pattern.ID { turn++; return common[turn%len(common)] },
			})
			requests.Add(int64(n))
			return err
		})
	}
	time.Sleep(time.Duration(l.rounds) * l.duration * 3 / 4)
	loops, err := p.eventLoops(), writers.Wait()
	after, errAfter := cpuTime(p.pid())
	name, took := fmt.Sprintf("busy queues %d: ", queues), time.Since(began).Seconds()
	l.report(name+"writes", float64(requests.Load())/took, "a second")
	l.report(name+"event loops", float64(loops), "threads")
	l.report(name+"daemon's processor time", (after-before).Seconds()/took, "cores")
	return errors.Join(errBefore, err, errAfter)
}

// eventLoops counts the daemon's io_urings, of which each loop has one.
func (p *pool) eventLoops() (n int) {
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.pid()))
	for _, path := range descriptors {
		if target, _ := os.Readlink(path); target == "anon_inode:[io_uring]" {
			n++
		}
	}
	return n
}
