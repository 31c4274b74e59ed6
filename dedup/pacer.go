package dedup

import (
	"sync/atomic"
	"time"
)

// A long job works for a burst and, if guests are being served, rests. Few of
// their requests then meet it, on the lock, the disk or a core.
const (
	paceBurst = 2 * time.Millisecond
	paceRatio = 4                     // rest for this many times the work
	minRest   = 25 * time.Millisecond // time for some hundreds of reads at depth 1
	maxRest   = 200 * time.Millisecond
)

// pacer makes a long job give way to reads and writes.
type pacer struct {
	pool    *Pool
	hurried atomic.Bool // someone is waiting for this job alone
	hushes  bool        // it heeds Pool.Hush
	since   time.Time
	worked  time.Duration
	batches uint64
}

func (p *Pool) newPacer() *pacer {
	return &pacer{pool: p, since: time.Now(), batches: p.batches.Load()}
}

// Hurry prepares for Close. Long jobs stop resting, and a deletion or shrink
// returns without freeing its blocks, which the next Open does. Fills stop, and
// calls that wait for a remote fail with ErrInterrupted. The requests of a Queue
// go on waiting; see Queue.Interrupt.
func (p *Pool) Hurry() {
	p.hurried.Store(true)
	p.fetcher.hurry()
}

// Hush has the compactor and FreeBases, which nobody waits for, rest for a while.
// It is for a moment in which a VM stands still and waits for other work.
func (p *Pool) Hush(d time.Duration) { p.hushedUntil.Store(new(time.Now().Add(d))) }

func (p *Pool) outlastHush() {
	for p.limits.manual == nil && !p.hurried.Load() {
		if until := p.hushedUntil.Load(); until == nil || time.Now().After(*until) || !p.sleep(minRest) {
			return
		}
	}
}

// resume marks the start of work after a pause.
func (c *pacer) resume() { c.since = time.Now() }

// step is called after each piece of work, without the pool's lock. It reports
// false once the pool is hurried.
func (c *pacer) step() bool {
	p := c.pool
	if c.worked += time.Since(c.since); c.worked >= paceBurst {
		if batches := p.batches.Load(); batches != c.batches && !c.hurried.Load() && !p.hurried.Load() {
			c.batches = batches
			p.sleep(min(max(c.worked*paceRatio, minRest), maxRest))
		}
		c.worked = 0
	}
	if c.hushes {
		p.outlastHush()
	}
	c.resume()
	return !p.hurried.Load()
}

// lastRound paces the work of Close: without rest and, in a hurry, only for a moment.
func lastRound(hurried bool) func() bool {
	began := time.Now()
	return func() bool { return !hurried || time.Since(began) < maxRest }
}
