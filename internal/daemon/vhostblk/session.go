package vhostblk

import (
	"errors"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/vhostuser"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

// Session is the back end of one connection. It turns a guest's requests into attach's.
type Session struct {
	client *attach.Client
	queue  *attach.Queue
	lender *Lender
	memory *virtio.Memory
	idle   []*call // at most blk.MaxInflight
}

var (
	_ blk.Backend     = (*Session)(nil)
	_ blk.Expediter   = (*Session)(nil)
	_ blk.Interrupter = (*Session)(nil)
	_ blk.Forker      = (*Session)(nil)
)

// NewSession has the VM with this pid admitted to a volume. Notify must get its events.
func NewSession(v *attach.Volume, lender *Lender, pid int) (*Session, error) {
	client, err := v.Admit(attach.Peer{PID: pid, VM: true}, lender.cache)
	if err != nil {
		return nil, err
	}
	return &Session{client: client, queue: client.Queue(), lender: lender}, nil
}

// Notify is for vhostuser.Attachment.
func (s *Session) Notify(e vhostuser.Event) error {
	position := attach.Position{At: handover.Point(e.At), Logging: e.Logging, Reconnected: e.Reconnected}
	switch e.Kind {
	case vhostuser.Starting:
		if err := s.client.Start(position); err != nil {
			return err
		}
		s.lender.lend(s, true)
	case vhostuser.Configuring:
		return s.client.Claim()
	case vhostuser.LoggingChanged:
		s.client.SetLogging(e.Logging)
	case vhostuser.Drained:
		s.client.Stop(position)
	case vhostuser.HungUp, vhostuser.Dropped:
		s.client.Leave(position, e.Kind == vhostuser.HungUp)
	}
	return nil
}

// SetMemory implements blk.Backend.
func (s *Session) SetMemory(memory *virtio.Memory) {
	s.memory = memory
	s.lender.lend(s, false)
}

// Poll implements blk.Backend.
func (s *Session) Poll() bool { return s.queue.Poll() }

// Park implements blk.Backend. Poll leaves the descriptors armed.
func (s *Session) Park() bool { return !s.Poll() }

// WaitFDs implements blk.Backend.
func (s *Session) WaitFDs() []int { return s.queue.WaitFDs() }

// Close implements blk.Backend.
func (s *Session) Close() { s.queue.Close() }

// Expedite implements blk.Expediter.
func (s *Session) Expedite() { s.queue.Expedite() }

// Interrupt implements blk.Interrupter.
func (s *Session) Interrupt() { s.queue.Interrupt() }

var operations = [...]dedup.Op{
	blk.OpRead: dedup.OpRead, blk.OpWrite: dedup.OpWrite, blk.OpFlush: dedup.OpFlush, blk.OpDiscard: dedup.OpDiscard, blk.OpWriteZeroes: dedup.OpWriteZeroes,
}

// Submit implements blk.Backend.
func (s *Session) Submit(r *blk.Request) {
	var c *call
	if n := len(s.idle); n > 0 {
		c, s.idle = s.idle[n-1], s.idle[:n-1]
	} else {
		c = &call{session: s}
		c.work.Payload = c
	}
	c.Request = r
	c.work.Op, c.work.Offset, c.work.Length, c.work.Durable = operations[r.Op], r.Offset, r.Length, r.Durable
	s.queue.Submit(&c.work)
}

// call is a guest's request as a dedup.Payload.
type call struct {
	*blk.Request
	session *Session
	work    attach.Request
}

func (c *call) Holds(off int64, fp dedup.Fingerprint) {
	if at, contiguous := c.Address(off, dedup.BlockSize); contiguous {
		c.session.lender.client.Served(at, fp)
	}
}

func (c *call) Done(err error) {
	if err != nil && errors.Is(err, dedup.ErrInterrupted) {
		c.GiveBack()
	} else {
		c.Complete(err)
	}
	c.session.idle = append(c.session.idle, c)
}

// forkDescriptors are those of a session and of its event loop.
const forkDescriptors = 5

// Fork implements blk.Forker. It only adds speed, so it takes no descriptors from the reserve.
func (s *Session) Fork() (blk.Backend, error) {
	if err := descriptors.New.Room(forkDescriptors); err != nil {
		return nil, err
	}
	queue, err := s.client.NewQueue()
	if err != nil {
		return nil, err
	}
	return fork{&Session{client: s.client, queue: queue, lender: s.lender}}, nil
}

// A fork leaves the guest's memory to the session that it came from.
type fork struct{ *Session }

func (fork) SetMemory(*virtio.Memory) {}
