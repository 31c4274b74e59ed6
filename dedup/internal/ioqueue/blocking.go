package ioqueue

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/volume"
)

// A Call is a request that its caller waits for.
type Call struct {
	Op             Op
	Offset, Length int64
	Data           []byte
	Fingerprints   []core.Fingerprint // if not nil, gets those of its whole blocks
	PastEnd        bool               // it may reach beyond the volume's size
	Once           bool               // its blocks will not be read again soon
	Err            error              // its outcome

	request Request
}

// callPayload is a Call as its queue sees it.
type callPayload Call

func (c *callPayload) CopyIn(p []byte, off int64) error  { copy(p, c.Data[off:]); return nil }
func (c *callPayload) CopyOut(p []byte, off int64) error { copy(c.Data[off:], p); return nil }
func (c *callPayload) Done(err error)                    { c.Err = err }

func (c *callPayload) Holds(off int64, fp core.Fingerprint) {
	if c.Fingerprints != nil {
		c.Fingerprints[off/core.BlockSize] = fp
	}
}

// Do runs a call as a guest's, which background work gives way to.
func (e *Engine) Do(v *volume.Volume, call Call) error {
	return e.run(e.Scheduler.Serving(), v, true, []Call{call})
}

// Run runs the calls of a long job at once, and returns their first error. It waits
// for a remote only until ctx ends.
func (e *Engine) Run(ctx context.Context, v *volume.Volume, calls []Call) error {
	return e.run(ctx, v, false, calls)
}

func (e *Engine) run(ctx context.Context, v *volume.Volume, guest bool, calls []Call) (err error) {
	if len(calls) == 0 {
		return nil
	}
	if err := e.Scheduler.Enter(); err != nil {
		return err
	}
	defer e.Scheduler.Leave()
	var q *Queue
	select {
	case q = <-e.idle:
	default:
		if q, err = newQueue(e); err != nil {
			return err
		}
	}
	q.volume, q.disk.Meter, q.guest, q.remoteWait = v, &v.Meter, guest, ctx
	for i := range calls {
		c := &calls[i]
		c.request = Request{Op: c.Op, Offset: c.Offset, Length: c.Length, Payload: (*callPayload)(c), Concurrent: true, pastEnd: c.PastEnd, once: c.Once}
		q.Submit(&c.request)
	}
	Drain(q)
	q.retire()
	for i := range calls {
		err = cmp.Or(err, calls[i].Err)
	}
	select {
	case e.idle <- q:
		return err
	default:
		return errors.Join(err, q.free())
	}
}

// Backlog returns a queue's requests and its transfers that have not ended. Like Drain, it
// is no method, since those are dedup's API.
func Backlog(q *Queue) (requests, transfers int) { return q.outstanding, q.disk.Underway() }

// Drain waits until a queue has no request outstanding.
func Drain(q *Queue) {
	for q.outstanding > 0 {
		if q.Poll() || q.engine.Scheduler.Step() {
			continue
		}
		var fds []unix.PollFd
		for _, fd := range q.WaitFDs() {
			fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
		_, _ = unix.Poll(fds, -1) // whatever ended the wait, polling again is right
	}
}
