package nbdexport

import (
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/nbd"
)

// A session is the back end of one connection. It turns a client's requests into attach's.
type session struct {
	endpoint     *Endpoint
	conn         *nbd.Conn
	member       *attach.Member
	queue        *attach.Queue
	writeThrough bool
	status       *statusWorker

	calls    [nbd.MaxRequests]*call // by slot
	deferred []*call                // changes that wait for the endpoint's orphans
	changing int                    // changes in the queue
}

func newSession(e *Endpoint, c *nbd.Conn, since []*dedup.Volume) *session {
	return &session{endpoint: e, conn: c, status: newStatusWorker(e.content, since, c.Wake)}
}

var operations = [...]dedup.Op{
	nbd.Read: dedup.OpRead, nbd.Write: dedup.OpWrite, nbd.Flush: dedup.OpFlush, nbd.Trim: dedup.OpDiscard, nbd.WriteZeroes: dedup.OpWriteZeroes,
}

// Submit implements nbd.Backend.
func (s *session) Submit(r *nbd.Request) {
	if r.Command == nbd.BlockStatus {
		s.status.submit(r)
		return
	}
	c := s.calls[r.Slot]
	if c == nil {
		c = &call{session: s}
		c.work.Payload, s.calls[r.Slot] = c, c
	}
	c.request = r
	c.work.Op, c.work.Offset, c.work.Length, c.work.Durable = operations[r.Command], r.Offset, r.Length, r.FUA || s.writeThrough
	if r.Command.Changes() {
		s.deferred = append(s.deferred, c)
	} else {
		s.queue.Submit(&c.work)
	}
}

// Poll implements nbd.Backend.
func (s *session) Poll() bool {
	if len(s.deferred) > 0 && s.endpoint.orphans.Load() == 0 {
		for _, c := range s.deferred {
			s.queue.Submit(&c.work)
		}
		s.changing, s.deferred = s.changing+len(s.deferred), s.deferred[:0]
	}
	busy := s.status.poll()
	return s.queue.Poll() || busy
}

// WaitFDs implements nbd.Backend.
func (s *session) WaitFDs() []int { return s.queue.WaitFDs() }

// Close implements nbd.Backend.
func (s *session) Close(hungUp bool) {
	e, release := s.endpoint, func() {}
	if s.changing > 0 {
		release = e.holdChanges()
	}
	s.queue.Abandon()
	release()
	s.status.close()
	s.member.Leave(hungUp)
	e.volume.ClientLog().Info("an NBD client has disconnected", zap.Int("pid", s.conn.PID()))
	e.remove(s)
}

// A call is a client's request as a dedup.Payload.
type call struct {
	session *session
	request *nbd.Request
	work    attach.Request
}

func (c *call) CopyIn(p []byte, off int64) error  { copy(p, c.request.Data[off:]); return nil }
func (c *call) CopyOut(p []byte, off int64) error { copy(c.request.Data[off:], p); return nil }

// Holds does nothing: the client's memory is out of reach, so it lends nothing.
func (c *call) Holds(int64, dedup.Fingerprint) {}

func (c *call) Done(err error) {
	if c.request.Command.Changes() {
		c.session.changing--
	}
	switch {
	case err == nil:
		c.request.Succeed()
	case errors.Is(err, dedup.ErrInterrupted): // the connection is ending, and the client may send it again
	default:
		fail(c.request, err)
	}
}

// fail tells the client the cause, but not the error, which may name the host's files.
func fail(r *nbd.Request, err error) {
	cause, errno := attach.CauseOf(err), nbd.EIO
	switch cause {
	case attach.PoolFull:
		errno = nbd.ENOSPC
	case attach.BadRequest:
		errno = nbd.EINVAL
	}
	r.Fail(errno, cause.Describe())
}
