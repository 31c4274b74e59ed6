package ioqueue

import (
	"runtime"
	"slices"
	"sync"
)

// maxWorkers goroutines run one queue, which then has its hands full with metadata.
const maxWorkers = 3

// byteWork is the part of a request that needs only its slots: copying
// and hashing. The event loop then goes on with them.
type byteWork struct {
	run  func(*Engine, []*slot)
	next func(*Queue, []*slot)
}

// A task is some of that work, for whoever comes first.
type task struct {
	byteWork
	slots []*slot
	done  bool // the loop's own
}

// A workerGroup lets idle cores share large batches with a queue's event loop. The loop
// takes tasks too, so it never depends on getting help. They go on in their
// order, which is the one that new blocks get on the disk.
type workerGroup struct {
	queue  *Queue
	run    func()  // the method work, which takes an allocation to bind
	posted []*task // oldest first; the queue's slots bound them
	spare  []*task

	mu      sync.Mutex
	open    []*task // those that nobody has begun
	running int
}

func (c *workerGroup) init(q *Queue) { c.queue, c.run = q, c.work }

// do works on slots, now or soon.
func (c *workerGroup) do(work byteWork, slots []*slot) {
	e := c.queue.engine
	size := e.Limits.TaskBlocks
	if size == 0 || len(slots) <= size || slices.ContainsFunc(slots, func(s *slot) bool { return !s.request.Concurrent }) {
		work.run(e, slots)
		work.next(c.queue, slots)
		return
	}
	c.mu.Lock()
	for part := range slices.Chunk(slots, size) {
		s := c.newTask()
		s.byteWork, s.slots, s.done = work, append(s.slots[:0], part...), false
		c.posted, c.open = append(c.posted, s), append(c.open, s)
	}
	add := c.running < min(len(c.open)-1, maxWorkers) && e.addWorker()
	if add {
		c.running++
	}
	c.mu.Unlock()
	if add {
		e.Scheduler.Go(&c.queue.helpers, c.run)
	}
}

func (c *workerGroup) newTask() (s *task) {
	n := len(c.spare)
	if n == 0 {
		return new(task)
	}
	s, c.spare = c.spare[n-1], c.spare[:n-1]
	return s
}

func (e *Engine) addWorker() bool {
	if !e.Limits.SpareCore() {
		return false
	}
	if int(e.working.Add(1)) <= e.Limits.Workers {
		return true
	}
	e.working.Add(-1)
	return false
}

// take returns the oldest open task. A worker that gets none has left.
func (c *workerGroup) take(worker bool) *task {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.open) == 0 {
		if worker {
			c.running--
		}
		return nil
	}
	s := c.open[0]
	c.open = slices.Delete(c.open, 0, 1)
	return s
}

func (c *workerGroup) work() {
	q := c.queue
	defer q.engine.working.Add(-1)
	for s := c.take(true); s != nil; s = c.take(true) {
		s.run(q.engine, s.slots)
		q.completions.Post(completion{task: s})
		runtime.Gosched() // an event loop may be waiting for this processor
	}
}

// poll does one task and passes on those that are done. It reports whether there was either.
func (c *workerGroup) poll() (busy bool) {
	if len(c.posted) == 0 {
		return false
	}
	if s := c.take(false); s != nil {
		s.run(c.queue.engine, s.slots)
		s.done, busy = true, true
	}
	for len(c.posted) > 0 && c.posted[0].done {
		s := c.posted[0]
		c.posted, busy = slices.Delete(c.posted, 0, 1), true
		s.next(c.queue, s.slots)
		c.spare = append(c.spare, s)
	}
	return busy
}

func (c *workerGroup) hashesWrites() bool { return len(c.posted) > 0 && !c.posted[0].slots[0].reads() }
