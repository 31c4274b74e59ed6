package dedup

import (
	"cmp"
	"context"
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

var (
	_ io.ReaderAt = (*Volume)(nil)
	_ io.WriterAt = (*Volume)(nil)
)

// ReadAt implements io.ReaderAt. Large calls are much faster than small ones.
func (v *Volume) ReadAt(p []byte, off int64) (int, error) {
	n := int64(len(p))
	if off >= 0 {
		size := v.Info().Size
		off = min(off, size)
		n = min(n, size-off)
	}
	if err := v.do(Request{Op: OpRead, Offset: off, Length: n}, p); err != nil {
		return 0, err
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return len(p), nil
}

// WriteAt implements io.WriterAt. After an error, each block of the range
// holds either its old content or its new one.
func (v *Volume) WriteAt(p []byte, off int64) (int, error) {
	if err := v.do(Request{Op: OpWrite, Offset: off, Length: int64(len(p))}, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Flush makes every completed write to the pool durable.
func (v *Volume) Flush() error {
	if err := v.pool.enter(); err != nil {
		return err
	}
	defer v.pool.users.Done()
	return v.pool.meta.Flush()
}

// slicePayload is the Payload of a blocking call.
type slicePayload struct {
	data []byte
	fps  []Fingerprint // of its blocks, or nil
	err  error
}

func (s *slicePayload) CopyIn(p []byte, off int64) error  { copy(p, s.data[off:]); return nil }
func (s *slicePayload) CopyOut(p []byte, off int64) error { copy(s.data[off:], p); return nil }
func (s *slicePayload) Done(err error)                    { s.err = err }

func (s *slicePayload) Holds(off int64, fp Fingerprint) {
	if s.fps != nil {
		s.fps[off/BlockSize] = fp
	}
}

// A blockingCall is a request with its payload.
type blockingCall struct {
	request Request
	slicePayload
}

func newCall(r Request, data []byte) blockingCall { return blockingCall{r, slicePayload{data: data}} }

func (v *Volume) do(r Request, data []byte) error { return v.doAll([]blockingCall{newCall(r, data)}) }

// doAll runs requests at once, on a queue of their own.
func (v *Volume) doAll(calls []blockingCall) error {
	return v.doWithin(v.pool.fetcher.unhurried, calls)
}

// doWithin is doAll, but waits for a remote only as long as patience lasts.
func (v *Volume) doWithin(patience context.Context, calls []blockingCall) (err error) {
	if len(calls) == 0 {
		return nil
	}
	p := v.pool
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	var q *Queue
	select {
	case q = <-p.idleQueues:
	default:
		if q, err = newQueue(p); err != nil {
			return err
		}
	}
	q.volume, q.patience = v, patience
	for i := range calls {
		calls[i].request.Payload, calls[i].request.Concurrent = &calls[i].slicePayload, true
		q.Submit(&calls[i].request)
	}
	q.drain()
	q.retire()
	for i := range calls {
		err = cmp.Or(err, calls[i].err)
	}
	select {
	case p.idleQueues <- q:
		return err
	default:
		return errors.Join(err, q.free())
	}
}

// drain waits until no request is outstanding.
func (q *Queue) drain() {
	for q.outstanding > 0 {
		if manual := q.pool.limits.manual; q.Poll() || manual != nil && manual.Step() {
			continue
		}
		var fds []unix.PollFd
		for _, fd := range q.WaitFDs() {
			fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
		_, _ = unix.Poll(fds, -1) // whatever ended the wait, polling again is right
	}
}
