package dedup

import "sync"

// jobRunner does a queue's slow work away from its event loop, and mails the
// results back. Flushes and unmaps have a lane each, so that a long discard
// delays no flush.
type jobRunner struct {
	queue           *Queue
	flushes, unmaps lane
	pace            *pacer         // spans unmaps, since a guest sends a large trim in pieces
	workers         sync.WaitGroup // ended by stop
}

// lane passes batches of requests to one goroutine, which starts on first use.
type lane struct {
	gathered []*Request // since the last dispatch

	mu    sync.Mutex
	batch []*Request
	wake  signal
}

func (j *jobRunner) flush(r *Request) {
	q := j.queue
	q.flushesOften, q.unflushed = q.unflushed < fewBlocks, 0
	j.flushes.gathered = append(j.flushes.gathered, r)
}

func (j *jobRunner) unmap(r *Request) { j.unmaps.gathered = append(j.unmaps.gathered, r) }

// dispatch starts the jobs gathered in this pass, and reports whether there were any.
func (j *jobRunner) dispatch() bool {
	if len(j.flushes.gathered)+len(j.unmaps.gathered) == 0 {
		return false
	}
	// A lone flush has nothing to hold up, and is what a database waits for.
	if q := j.queue; q.outstanding == len(j.flushes.gathered) && q.pool.flushIsQuick() {
		err := q.pool.flush()
		for _, r := range j.flushes.gathered {
			q.endPart(r, err)
		}
		j.flushes.gathered = j.flushes.gathered[:0]
	}
	j.send(&j.flushes, (*jobRunner).runFlushes)
	j.send(&j.unmaps, (*jobRunner).runUnmaps)
	return true
}

func (j *jobRunner) send(l *lane, run func(*jobRunner, []*Request)) {
	batch := l.gathered
	if l.gathered = l.gathered[:0]; len(batch) == 0 {
		return
	}
	if j.queue.pool.limits.manual {
		run(j, batch)
		return
	}
	if l.wake == nil {
		l.wake = make(signal, 1)
		j.workers.Go(func() { j.work(l, run) })
	}
	l.mu.Lock()
	l.batch = append(l.batch, batch...)
	l.mu.Unlock()
	l.wake.raise()
}

func (j *jobRunner) work(l *lane, run func(*jobRunner, []*Request)) {
	var batch []*Request
	for range l.wake {
		l.mu.Lock()
		batch, l.batch = l.batch, batch[:0]
		l.mu.Unlock()
		if len(batch) > 0 {
			run(j, batch)
		}
	}
}

// runFlushes answers a whole batch with one sync.
func (j *jobRunner) runFlushes(batch []*Request) {
	err := j.queue.pool.flush()
	for _, r := range batch {
		j.queue.mail.Post(letter{request: r, err: err})
	}
}

func (j *jobRunner) runUnmaps(batch []*Request) {
	for _, r := range batch {
		v := j.queue.volume
		err := v.unmap(r.wholeBlocks(), j.pace, func() error { return v.state.permit(true, r.end()) })
		j.queue.mail.Post(letter{request: r, err: err})
	}
}

// stop requires that no job is outstanding.
func (j *jobRunner) stop() {
	for _, l := range []*lane{&j.flushes, &j.unmaps} {
		if l.wake != nil {
			close(l.wake)
		}
	}
	j.workers.Wait()
}
