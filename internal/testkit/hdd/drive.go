package hdd

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// gatherTime is how long an idle drive waits before it chooses. Requests that
// were sent together reach it through different threads, in any order, and must
// not be charged seeks for that. The wait overlaps the first request's cost.
const gatherTime = 100 * time.Microsecond

// drive runs the model in real time.
type drive struct {
	sleepUntil func(time.Time)
	readTime   time.Duration // if set, replaces the model

	mu          sync.Mutex
	model       model
	running     bool // a goroutine is in run
	unthrottled bool
}

// submit queues a request and returns a channel that is closed at its end.
func (d *drive) submit(op operation, offset, length int64) <-chan struct{} {
	r := &request{op: op, offset: offset, length: length, arrived: time.Now(), done: make(chan struct{})}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unthrottled || d.readTime > 0 && op != read {
		close(r.done)
		return r.done
	}
	if d.readTime > 0 {
		go func() { d.sleepUntil(r.arrived.Add(d.readTime)); close(r.done) }()
		return r.done
	}
	d.model.waiting = append(d.model.waiting, r)
	if !d.running {
		d.running = true
		go d.run(r.arrived)
	}
	return r.done
}

// run serves requests until none waits. Each starts when the one before should
// have ended, not when this goroutine woke, so lateness does not add up.
func (d *drive) run(free time.Time) {
	d.sleepUntil(free.Add(gatherTime))
	for {
		r, cost := d.take()
		if r == nil {
			return
		}
		if r.arrived.After(free) {
			free = r.arrived
		}
		free = free.Add(cost)
		d.sleepUntil(free)
		close(r.done)
	}
}

func (d *drive) take() (*request, time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.model.waiting) == 0 {
		d.running = false
		return nil, 0
	}
	return d.model.next()
}

func (d *drive) usage() Usage {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.model.usage
}

func (d *drive) setUnthrottled(on bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unthrottled = on
}

// sleepUntil asks the kernel, because Go's timers round up to a millisecond.
func sleepUntil(t time.Time) {
	for left := time.Until(t); left > 0; left = time.Until(t) {
		span := unix.NsecToTimespec(left.Nanoseconds())
		if err := unix.Nanosleep(&span, nil); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}
