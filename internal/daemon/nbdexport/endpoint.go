package nbdexport

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/nbd"
)

// queueDescriptors are what a connection needs beyond those of its handshake.
const queueDescriptors = 3

var errClosed = errors.New("the volume is no longer served under this name")

// An Endpoint offers one volume. It is safe for concurrent use.
type Endpoint struct {
	volume  *attach.Volume
	content *dedup.Volume
	cache   dedup.Cache

	// orphans counts the connections that have ended with changes under way. Their client
	// may send those again on another, and then newer ones, which the old must not overtake.
	orphans atomic.Int32

	mu       sync.Mutex
	sessions []*session
	closed   bool
	open     sync.WaitGroup // the sessions, and those that are joining
}

// NewEndpoint takes the cache that reads try first, which may be nil.
func NewEndpoint(v *attach.Volume, content *dedup.Volume, cache dedup.Cache) *Endpoint {
	return &Endpoint{volume: v, content: content, cache: cache}
}

// connect takes one snapshot to compare with for each context, or nil for allocation.
func (e *Endpoint) connect(c *nbd.Conn, since []*dedup.Volume) (*session, error) {
	class := descriptors.New
	if e.volume.Awaits(c.PID()) {
		class = descriptors.Established
	}
	if err := class.Room(queueDescriptors); err != nil {
		return nil, err
	}
	s := newSession(e, c, since)
	if err := e.add(s); err != nil {
		return nil, err
	}
	// Two guests would wreck the filesystem that they share, and what cannot be seen may be one.
	isQEMU, known := attachments.RunsAGuest(c.PID())
	member, err := e.volume.Join(attach.Applicant{PID: c.PID(), Alone: isQEMU || !known, HungUp: c.HungUp}, e.cache)
	if err != nil {
		e.remove(s)
		return nil, descriptors.Explain(err)
	}
	s.member, s.queue, s.writeThrough = member, member.Queue(), e.content.Info().WriteThrough
	if isQEMU {
		// NBD cannot give a request back, so QEMU could neither pause nor quit while one
		// waits. Told that there is no space, it pauses the VM by itself.
		s.queue.FailWhenFull()
	}
	e.volume.ClientLog().Info("an NBD client has connected", zap.Int("pid", c.PID()))
	return s, nil
}

func (e *Endpoint) add(s *session) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return errClosed
	}
	e.sessions = append(e.sessions, s)
	e.open.Add(1)
	return nil
}

func (e *Endpoint) remove(s *session) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sessions = slices.DeleteFunc(e.sessions, func(other *session) bool { return other == s })
	e.open.Done()
}

// holdChanges keeps all sessions from starting a change until release.
func (e *Endpoint) holdChanges() (release func()) {
	e.orphans.Add(1)
	return func() {
		e.orphans.Add(-1)
		e.mu.Lock()
		defer e.mu.Unlock()
		for _, s := range e.sessions {
			s.conn.Wake()
		}
	}
}

// Close ends the volume's connections for good, and waits for their requests under way.
func (e *Endpoint) Close() {
	e.mu.Lock()
	e.closed = true
	for _, s := range e.sessions {
		s.conn.Stop()
	}
	e.mu.Unlock()
	e.open.Wait()
}
