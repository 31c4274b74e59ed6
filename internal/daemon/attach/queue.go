package attach

import (
	"errors"
	"time"

	"vhost-dedup/dedup"
)

// Why a queue fails a request without trying it.
var (
	ErrFenced     = errors.New("another host has taken the volume over")
	ErrNotRunning = errors.New("the client is not running, so it may not hold the volume")
)

// A Queue is a client's only way to a volume's content. It is a dedup.Queue behind the
// fence and the limits, for an event loop: one goroutine at a time may use it, and it
// allocates nothing per request.
type Queue struct {
	client   *Client
	pool     *dedup.Queue
	throttle throttle
	timer    timer
	began    time.Time
	closed   bool

	// The clock is read once for each batch of requests, not for each request.
	arrival   time.Duration // of the requests submitted since the last Poll
	completed []*call
}

// A Request is like a dedup.Request that is Concurrent. It belongs to the queue from
// Submit until its Payload's Done, which only Poll and Close call.
type Request struct {
	Op             dedup.Op
	Offset, Length int64
	Durable        bool
	Payload        dedup.Payload

	call call
}

// A call is a request as the pool sees it. It holds the payload's Done back until the
// request is counted, so that a client which stops has no change left uncounted.
type call struct {
	dedup.Payload
	queue   *Queue
	work    dedup.Request
	kind    kind
	arrival time.Duration
	err     error
}

func (c *call) Done(err error) {
	c.err = err
	c.queue.completed = append(c.queue.completed, c)
}

// transfers returns the bytes that count against a limit on bandwidth.
func (c *call) transfers() int64 {
	if c.kind == kindDiscard {
		return 0
	}
	return c.work.Length
}

// NewQueue returns another queue, for another goroutine. A flush on any covers the
// writes that all have completed.
func (c *Client) NewQueue() (*Queue, error) {
	v := c.volume
	timer, err := newTimer()
	if err != nil {
		return nil, err
	}
	pool, err := v.content.NewQueue(c.cache)
	if err != nil {
		timer.close()
		return nil, err
	}
	v.meter.queues.Add(1)
	q := &Queue{client: c, pool: pool, timer: timer, began: time.Now()}
	q.throttle = throttle{budget: &v.budget, start: q.start, wakeAfter: timer.set}
	return q, nil
}

// Submit adds a request, which later calls to Poll carry out. The caller bounds the
// number outstanding.
func (q *Queue) Submit(r *Request) {
	if q.arrival == 0 {
		q.arrival = time.Since(q.began)
	}
	c := &r.call
	c.Payload, c.queue, c.kind, c.arrival = r.Payload, q, kinds[r.Op], q.arrival
	c.work = dedup.Request{Op: r.Op, Offset: r.Offset, Length: r.Length, Durable: r.Durable, Payload: c, Concurrent: true}
	if q.closed || !q.client.running.Load() {
		c.Done(ErrNotRunning)
	} else {
		q.throttle.submit(c)
	}
}

// start looks at the fence, which may have come while the limits held the call back.
func (q *Queue) start(c *call) {
	if c.kind != kindRead && q.client.volume.fenced.Load() {
		c.Done(ErrFenced)
	} else {
		q.pool.Submit(&c.work)
	}
}

// Poll moves requests on without waiting, and reports whether it did anything.
func (q *Queue) Poll() bool {
	q.arrival = 0
	q.throttle.release(false)
	busy := q.pool.Poll()
	return q.complete() || busy
}

func (q *Queue) complete() bool {
	if len(q.completed) == 0 {
		return false
	}
	n := len(q.completed) // a payload's Done may submit a request that fails at once
	q.client.volume.meter.record(q.completed, time.Since(q.began))
	for _, c := range q.completed {
		c.Payload.Done(c.err)
	}
	q.completed = append(q.completed[:0], q.completed[n:]...)
	return true
}

// WaitFDs returns descriptors to wait on after Poll has returned false.
func (q *Queue) WaitFDs() []int { return append(q.pool.WaitFDs(), int(q.timer)) }

// Expedite says that the client stands still until its requests are done. No limit
// keeps a VM from pausing, or the daemon from stopping.
func (q *Queue) Expedite() {
	q.throttle.release(true)
	q.pool.Expedite()
}

// Interrupt is dedup.Queue.Interrupt, so that a store which is down does not either.
func (q *Queue) Interrupt() { q.pool.Interrupt() }

// Close completes the outstanding requests, and frees the queue. Any that their Done
// submits fail.
func (q *Queue) Close() {
	q.closed = true
	q.throttle.release(true)
	_ = q.pool.Close() // only descriptors are left, and nothing depends on closing them
	for q.complete() {
		continue
	}
	q.timer.close()
	q.client.volume.meter.queues.Add(-1)
}
