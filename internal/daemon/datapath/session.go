package datapath

import (
	"errors"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// Session is the back end of one connection.
type Session struct {
	path     *Path
	queue    *dedup.Queue
	throttle throttle
	timer    timer
	began    time.Time
	memory   *virtio.Memory

	// The clock is read once for each batch of requests, not for each request.
	arrival   time.Duration // of the requests submitted since the last Poll
	idle      []*call       // at most blk.MaxInflight
	completed []*call
}

var (
	_ blk.Backend     = (*Session)(nil)
	_ blk.Hurrier     = (*Session)(nil)
	_ blk.Interrupter = (*Session)(nil)
)

// Open returns the back end for a new connection.
func (p *Path) Open() (*Session, error) {
	var lender dedup.Cache
	if p.cached {
		lender = p.client
	}
	timer, err := newTimer()
	if err != nil {
		return nil, err
	}
	queue, err := p.volume.NewQueue(lender)
	if err != nil {
		timer.close()
		return nil, err
	}
	p.addSessions(1)
	return &Session{
		path: p, queue: queue, timer: timer, began: time.Now(),
		throttle: throttle{budget: &p.budget, start: func(c *call) { queue.Submit(&c.work) }, wakeAfter: timer.set},
	}, nil
}

// Close implements blk.Backend.
func (s *Session) Close() {
	_ = s.queue.Close() // only descriptors are left, and nothing depends on closing them
	s.timer.close()
	s.path.addSessions(-1)
}

// Hurry implements blk.Hurrier. No limit keeps a VM from pausing, or the daemon from stopping.
func (s *Session) Hurry() {
	s.throttle.release(true)
	s.queue.Expedite()
}

// Interrupt implements blk.Interrupter. Nor does a store that is down.
func (s *Session) Interrupt() { s.queue.Interrupt() }

// SetMemory implements blk.Backend. The cache hears of it unless it knows the
// volume's guest through another session.
func (s *Session) SetMemory(memory *virtio.Memory) {
	s.memory = memory
	s.lend(false)
}

// Lend makes this session's guest the volume's in the cache, which forgets the
// pages and the agent of the one before. Call it where SetMemory is called.
func (s *Session) Lend() { s.lend(true) }

func (s *Session) lend(displace bool) {
	p := s.path
	p.lenderMu.Lock()
	defer p.lenderMu.Unlock()
	if !displace && p.lender != nil && p.lender != s {
		return
	}
	if p.lender = s; s.memory == nil {
		p.lender = nil
	}
	p.client.SetMemory(s.memory)
}

// Park implements blk.Backend. Poll leaves the descriptors armed.
func (s *Session) Park() bool { return !s.Poll() }

// WaitFDs implements blk.Backend.
func (s *Session) WaitFDs() []int { return append(s.queue.WaitFDs(), int(s.timer)) }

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
	if c.kind != kindRead && s.path.barred.Load() {
		c.Done(errBarred)
		return
	}
	s.throttle.submit(c)
}

// Poll implements blk.Backend.
func (s *Session) Poll() bool {
	s.arrival = 0
	s.throttle.release(false)
	busy := s.queue.Poll()
	if len(s.completed) == 0 {
		return busy
	}
	s.record()
	for _, c := range s.completed {
		if c.interrupted() {
			c.GiveBack()
		} else {
			c.Complete(c.err)
		}
	}
	s.idle, s.completed = append(s.idle, s.completed...), s.completed[:0]
	return true
}

func (s *Session) record() {
	p, now := s.path, time.Since(s.began)
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range s.completed {
		if c.interrupted() {
			continue
		}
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

func (c *call) interrupted() bool { return c.err != nil && errors.Is(c.err, dedup.ErrInterrupted) }

// transfers returns the bytes that count against a limit on bandwidth.
func (c *call) transfers() int64 {
	if c.kind == kindDiscard {
		return 0
	}
	return c.work.Length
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
