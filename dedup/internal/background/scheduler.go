// Package background runs all of a pool's work that no caller's goroutine does, and
// has long work give way to guests.
//
// A [Scheduler] runs each [Task] when it is due, and knows when the pool closes. A
// [Pacer] rests between the steps of long work, and a [Job] adds progress and
// cancellation for work that a user waits for.
package background

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/backoff"
)

// An Executor supplies goroutines and time. A simulation has its own, so that a run
// repeats exactly.
type Executor interface {
	// Go runs job, and counts it in running meanwhile.
	Go(running *sync.WaitGroup, job func())
	// Serve runs a task whenever it is due, until it or ctx ends.
	Serve(ctx context.Context, running *sync.WaitGroup, t *Task)
	// Step runs one job that has no goroutine of its own, and reports whether there was any.
	Step() bool
	// Sleep reports false if ctx ended first.
	Sleep(ctx context.Context, d time.Duration) bool
}

// Goroutines is the Executor of a real pool.
type Goroutines struct{}

// Go implements Executor.
func (Goroutines) Go(running *sync.WaitGroup, job func()) { running.Go(job) }

// Serve implements Executor.
func (Goroutines) Serve(ctx context.Context, running *sync.WaitGroup, t *Task) {
	running.Go(func() { t.serve(ctx) })
}

// Step implements Executor.
func (Goroutines) Step() bool { return false }

// Sleep implements Executor.
func (Goroutines) Sleep(ctx context.Context, d time.Duration) bool {
	return backoff.Sleep(ctx, d) == nil
}

// Scheduler is one pool's. It is safe for concurrent use.
//
// A pool closes in two stages. From BeginShutdown on, long work ends early and nothing
// rests. From Stop on, no call enters and no task runs.
type Scheduler struct {
	Executor

	running, serving    context.Context //nolint:containedctx // they are the pool's life
	stop, beginShutdown context.CancelFunc

	guestPasses atomic.Uint64
	pausedUntil atomic.Pointer[time.Time]

	mu      sync.Mutex
	stopped bool
	tasks   sync.WaitGroup
	calls   sync.WaitGroup
}

// New returns a scheduler without tasks.
func New(e Executor) *Scheduler {
	s := &Scheduler{Executor: e}
	s.running, s.stop = context.WithCancel(context.Background())
	s.serving, s.beginShutdown = context.WithCancel(s.running)
	return s
}

// Running returns a context that ends with Stop.
func (s *Scheduler) Running() context.Context { return s.running }

// Serving returns a context that ends with BeginShutdown.
func (s *Scheduler) Serving() context.Context { return s.serving }

// WhileServing returns a context that ends with parent, or with BeginShutdown.
func (s *Scheduler) WhileServing(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(parent)
	stop := context.AfterFunc(s.serving, cancel)
	return ctx, func() { stop(); cancel() }
}

// BeginShutdown is the first stage of closing.
func (s *Scheduler) BeginShutdown() { s.beginShutdown() }

// Err is core.ErrClosed from BeginShutdown on, and nil before.
func (s *Scheduler) Err() error {
	if s.serving.Err() != nil {
		return core.ErrClosed
	}
	return nil
}

// Stop is the second stage, and waits for the tasks. It reports false if it has been called before.
func (s *Scheduler) Stop() (first bool) {
	s.mu.Lock()
	first, s.stopped = !s.stopped, true
	s.mu.Unlock()
	s.stop()
	s.Wait(&s.tasks)
	return first
}

// Enter keeps the pool open until the caller calls Leave.
func (s *Scheduler) Enter() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return core.ErrClosed
	}
	s.calls.Add(1)
	return nil
}

// Leave follows an Enter that has succeeded.
func (s *Scheduler) Leave() { s.calls.Done() }

// WaitForCalls follows Stop.
func (s *Scheduler) WaitForCalls() { s.calls.Wait() }

// Once runs a job beside the caller, who is opening the pool. Stop waits for it.
func (s *Scheduler) Once(job func()) { s.Go(&s.tasks, job) }

// Wait waits for the jobs that Go has counted in running.
func (s *Scheduler) Wait(running *sync.WaitGroup) {
	for s.Step() {
		continue
	}
	running.Wait()
}

// Rest reports false if Stop came first.
func (s *Scheduler) Rest(d time.Duration) bool { return s.Sleep(s.running, d) }

// NoteGuestPass counts one batch of a guest's requests, to tell a busy pool from an idle one.
func (s *Scheduler) NoteGuestPass() { s.guestPasses.Add(1) }

// GuestPasses returns that count.
func (s *Scheduler) GuestPasses() uint64 { return s.guestPasses.Load() }

// Pause has the work that nobody waits for stand still for a while.
func (s *Scheduler) Pause(d time.Duration) { s.pausedUntil.Store(new(time.Now().Add(d))) }

func (s *Scheduler) waitOutPause() {
	for s.Err() == nil {
		if until := s.pausedUntil.Load(); until == nil || time.Now().After(*until) || !s.Rest(MinRest) {
			return
		}
	}
}
