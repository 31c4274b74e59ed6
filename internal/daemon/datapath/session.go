package datapath

import (
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// Session is the back end of one connection.
type Session struct {
	path  *Path
	queue *dedup.Queue
	began time.Time

	// The clock is read once for each batch of requests, not for each request.
	arrival   time.Duration // of the requests submitted since the last Poll
	idle      []*call       // at most blk.MaxInflight
	completed []*call
}

var _ blk.Backend = (*Session)(nil)

// Open returns the back end for a new connection.
func (p *Path) Open() (*Session, error) {
	var lender dedup.Cache
	if p.cached {
		lender = p.client
	}
	queue, err := p.volume.NewQueue(lender)
	if err != nil {
		return nil, err
	}
	p.addSessions(1)
	return &Session{path: p, queue: queue, began: time.Now()}, nil
}

// Close implements blk.Backend.
func (s *Session) Close() {
	_ = s.queue.Close() // only descriptors are left, and nothing depends on closing them
	s.path.addSessions(-1)
}

// SetMemory implements blk.Backend.
func (s *Session) SetMemory(memory *virtio.Memory) { s.path.client.SetMemory(memory) }

// Park implements blk.Backend. The queue's descriptors need no arming.
func (s *Session) Park() bool { return !s.Poll() }

// WaitFDs implements blk.Backend.
func (s *Session) WaitFDs() []int { return s.queue.WaitFDs() }

var operations = [...]struct {
	op   dedup.Op
	kind kind
}{
	blk.OpRead:        {dedup.OpRead, kindRead},
	blk.OpWrite:       {dedup.OpWrite, kindWrite},
	blk.OpFlush:       {dedup.OpFlush, kindFlush},
	blk.OpDiscard:     {dedup.OpDiscard, kindDiscard},
	blk.OpWriteZeroes: {dedup.OpWriteZeroes, kindDiscard},
}

// Submit implements blk.Backend.
func (s *Session) Submit(r *blk.Request) {
	if s.arrival == 0 {
		s.arrival = time.Since(s.began)
	}
	var c *call
	if n := len(s.idle); n > 0 {
		c, s.idle = s.idle[n-1], s.idle[:n-1]
	} else {
		c = &call{session: s}
	}
	c.Request, c.kind, c.arrival = r, operations[r.Op].kind, s.arrival
	c.work = dedup.Request{Op: operations[r.Op].op, Offset: r.Offset, Length: r.Length, Durable: r.Durable, Payload: c, Concurrent: true}
	s.queue.Submit(&c.work)
}

// Poll implements blk.Backend.
func (s *Session) Poll() bool {
	s.arrival = 0
	busy := s.queue.Poll()
	if len(s.completed) == 0 {
		return busy
	}
	s.record()
	for _, c := range s.completed {
		c.Complete(c.err)
	}
	s.idle, s.completed = append(s.idle, s.completed...), s.completed[:0]
	return true
}

func (s *Session) record() {
	p, now := s.path, time.Since(s.began)
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range s.completed {
		op := &p.ops[c.kind]
		op.Latency.Record(now - c.arrival)
		if c.err != nil {
			p.errors++
		} else {
			op.Bytes += c.work.Length
		}
	}
}

// call is a guest's request as the pool sees it. It is a dedup.Payload.
type call struct {
	*blk.Request
	session *Session
	work    dedup.Request
	kind    kind
	arrival time.Duration
	err     error
}

func (c *call) Holds(off int64, fp dedup.Fingerprint) {
	if at, contiguous := c.Address(off, dedup.BlockSize); contiguous {
		c.session.path.client.Served(at, fp)
	}
}

func (c *call) Done(err error) {
	c.err = err
	c.session.completed = append(c.session.completed, c)
}
