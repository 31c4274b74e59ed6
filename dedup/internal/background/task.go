package background

import (
	"context"
	"time"

	"vhost-dedup/internal/base/backoff"
)

// Next says when a task runs again: after this long, or when it is woken before.
type Next time.Duration

// The other answers of a task.
const (
	WhenWoken Next = -1
	Never     Next = -2
)

// AgainIf repeats a task after its delay, or leaves it until it is woken.
func AgainIf(more bool) Next {
	if more {
		return 0
	}
	return WhenWoken
}

// A Task is recurring work with a goroutine of its own, so that none waits for another.
// It holds no timer while it waits to be woken.
type Task struct {
	Name  string
	Delay time.Duration // before each run, in which further wake-ups count as one
	Run   func() Next

	woken chan struct{}
}

// Add returns a task that first runs when it is woken. After Stop it never does.
func (s *Scheduler) Add(name string, delay time.Duration, run func() Next) *Task {
	t := &Task{Name: name, Delay: delay, Run: run, woken: make(chan struct{}, 1)}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopped {
		s.Serve(s.running, &s.tasks, t)
	}
	return t
}

// Wake never waits. It does nothing to a nil task, as those of a pool that is not in service are.
func (t *Task) Wake() {
	if t == nil {
		return
	}
	select {
	case t.woken <- struct{}{}:
	default:
	}
}

// ForgetWake is for a task that its own run has woken.
func (t *Task) ForgetWake() {
	select {
	case <-t.woken:
	default:
	}
}

// Woken is for an Executor. It has a value after each Wake.
func (t *Task) Woken() <-chan struct{} { return t.woken }

func (t *Task) serve(ctx context.Context) {
	for next := WhenWoken; next != Never; next = t.Run() {
		var due <-chan time.Time
		if next >= 0 {
			due = time.After(time.Duration(next))
		}
		select {
		case <-t.woken:
		case <-due:
		case <-ctx.Done():
			return
		}
		if t.Delay > 0 && backoff.Sleep(ctx, t.Delay) != nil {
			return
		}
	}
}
