package background

import (
	"context"
	"time"
)

// A Priority says how far long work gives way to guests.
type Priority uint8

const (
	// Foreground work never rests.
	Foreground Priority = iota
	// Normal work runs for a burst and, if guests are being served, rests. Few of their
	// requests then meet it, on the lock, the disk or a core.
	Normal
	// Deferrable work is Normal, and also stands still during Scheduler.Pause.
	Deferrable
	// Idle work does that too, and takes one step for each PassesPerStep of busy guests.
	// That keeps steps which each cost a guest several requests out of its 99th percentile.
	Idle
)

// The pace of those priorities.
const (
	Burst     = 2 * time.Millisecond
	restRatio = 4                     // rest for this many times the work
	MinRest   = 25 * time.Millisecond // time for some hundreds of reads at depth 1
	MaxRest   = 200 * time.Millisecond

	PassesPerStep = 1000
	idleAfter     = 100 * time.Millisecond
)

// A Pacer rests between the steps of one piece of long work. One goroutine at a time may use it.
type Pacer struct {
	// Urgent, if set, reports whether somebody is waiting for this work, which then does not rest.
	Urgent func() bool

	scheduler *Scheduler
	priority  Priority
	since     time.Time
	worked    time.Duration
	passes    uint64 // the guests', when it last looked
}

// NewPacer marks the start of work.
func (s *Scheduler) NewPacer(priority Priority) *Pacer {
	p := &Pacer{scheduler: s, priority: priority, since: time.Now(), passes: s.GuestPasses()}
	if priority == Idle {
		p.passes-- // it does not know yet whether they are busy
	}
	return p
}

// Resume marks the start of work after a time that was not this work's.
func (p *Pacer) Resume() { p.since = time.Now() }

// Step follows each piece of work, without the ledger's lock. It reports false once
// the pool is shutting down.
func (p *Pacer) Step() bool {
	s := p.scheduler
	switch p.worked += time.Since(p.since); {
	case p.priority == Idle:
		s.waitOutPause()
		p.waitForIdle()
	case p.priority != Foreground && p.worked >= Burst:
		p.Yield(s.running)
	}
	if p.priority == Deferrable {
		s.waitOutPause()
	}
	p.Resume()
	return s.Err() == nil
}

// Yield rests if guests have been served since the last time, and reports whether it did.
// It is Step for one who only starts work that others carry out.
func (p *Pacer) Yield(ctx context.Context) (rested bool) {
	s, seen := p.scheduler, p.passes
	if p.passes = s.GuestPasses(); p.passes != seen && !p.urgent() && s.Err() == nil {
		s.Sleep(ctx, min(max(p.worked*restRatio, MinRest), MaxRest))
		rested = true
	}
	p.worked = 0
	return rested
}

func (p *Pacer) urgent() bool { return p.Urgent != nil && p.Urgent() }

func (p *Pacer) waitForIdle() {
	s := p.scheduler
	for seen := p.passes; s.GuestPasses() != seen && s.GuestPasses()-p.passes < PassesPerStep && !p.urgent(); {
		if seen = s.GuestPasses(); !s.Rest(idleAfter) {
			break
		}
	}
	p.passes = s.GuestPasses()
}
