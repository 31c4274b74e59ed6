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
	alarms   alarms
	began    time.Time
	closed   bool

	waitsForRoom bool
	room         roomWait
	epoch        uint64 // counts the calls of Interrupt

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

	epoch     uint64     // the queue's, at Submit
	limit     *waitCount // that holds it back
	lacksRoom bool
}

func (c *call) Done(err error) {
	q := c.queue
	if err != nil || c.lacksRoom {
		var waits bool
		if waits, err = q.awaitRoom(c, err); waits {
			return
		}
	}
	if c.lacksRoom {
		c.lacksRoom = false
		q.client.volume.noteEndOfLack()
	}
	c.err = err
	q.completed = append(q.completed, c)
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
	alarms, err := newAlarms()
	if err != nil {
		return nil, err
	}
	pool, err := v.content.NewQueue(c.cache)
	if err != nil {
		alarms.close()
		return nil, err
	}
	v.meter.queues.Add(1)
	q := &Queue{client: c, pool: pool, alarms: alarms, began: time.Now(), waitsForRoom: v.host.options.WaitWhenFull}
	q.throttle = throttle{budget: &v.budget, start: q.start, wakeAfter: func(wait time.Duration) { q.alarms.set(limitAlarm, wait) }}
	return q, nil
}

// Submit adds a request, which later calls to Poll carry out. The caller bounds the
// number outstanding.
func (q *Queue) Submit(r *Request) {
	if q.arrival == 0 {
		q.arrival = time.Since(q.began)
	}
	c := &r.call
	c.Payload, c.queue, c.kind, c.arrival, c.epoch = r.Payload, q, kinds[r.Op], q.arrival, q.epoch
	c.work = dedup.Request{Op: r.Op, Offset: r.Offset, Length: r.Length, Durable: r.Durable, Payload: c, Concurrent: true, Patient: q.waitsForRoom}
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
	q.retryForRoom()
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
func (q *Queue) WaitFDs() []int { return append(q.pool.WaitFDs(), q.alarms.fd) }

// Expedite says that the client stands still until its requests are done. No limit
// keeps a VM from pausing, or the daemon from stopping.
func (q *Queue) Expedite() {
	q.throttle.release(true)
	q.pool.Expedite()
}

// Interrupt is dedup.Queue.Interrupt, so that a store which is down does not either. Nor
// does a full pool: it ends the waits for room in the same way.
func (q *Queue) Interrupt() {
	q.interruptWaitsForRoom()
	q.pool.Interrupt()
}

// FailWhenFull is for a client that deals with a full pool itself. It precedes the first request.
func (q *Queue) FailWhenFull() { q.waitsForRoom = false }

// Abandon is Close for a client that will hear of nothing more. What the limits
// hold back ends with dedup.ErrInterrupted, and is not carried out.
func (q *Queue) Abandon() {
	for _, c := range q.throttle.abandon() {
		c.Done(dedup.ErrInterrupted)
	}
	q.Close()
}

// Close completes the outstanding requests, and frees the queue. Any that their Done
// submits fail.
func (q *Queue) Close() {
	q.closed = true
	q.interruptWaitsForRoom()
	q.throttle.release(true)
	_ = q.pool.Close() // only descriptors are left, and nothing depends on closing them
	for q.complete() {
		continue
	}
	q.alarms.close()
	q.client.volume.meter.queues.Add(-1)
}
