package diskio

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// maxThreads bounds the blocking calls that one threadRing has under way.
const maxThreads = 32

// threadRing is a Ring on preadv and pwritev, for hosts that forbid io_uring.
type threadRing struct {
	file     *device
	todo     chan *Op
	workers  sync.WaitGroup // ended by Close
	started  int
	underway int
	*Mailbox[*Op]
}

func newThreadRing(f *device) (Ring, error) {
	mailbox, err := NewMailbox[*Op]()
	if err != nil {
		return nil, err
	}
	return &threadRing{file: f, todo: make(chan *Op, RingDepth), Mailbox: mailbox}, nil
}

func (r *threadRing) Start(op *Op) {
	if r.underway++; r.started < min(r.underway, maxThreads) {
		r.started++
		r.workers.Go(r.work)
	}
	r.todo <- op
}

func (r *threadRing) Submit() {}

func (r *threadRing) work() {
	for op := range r.todo {
		call, moved := unix.Preadv, 0
		if op.Write {
			call = unix.Pwritev
		}
		op.Err = retryInterrupted(func() (err error) {
			moved, err = call(r.file.fd, op.Buffers, op.Offset)
			return err
		})
		if op.Err == nil || errors.Is(op.Err, unix.EINVAL) {
			op.Err = finish(r.file, op, max(moved, 0))
		}
		r.Post(op)
	}
}

func (r *threadRing) Reap(done []*Op) []*Op {
	before := len(done)
	done = r.Collect(done)
	r.underway -= len(done) - before
	return done
}

func (r *threadRing) Close() error {
	close(r.todo)
	r.workers.Wait()
	return r.Mailbox.Close()
}
