// Package vhostuser is the back end of the vhost-user protocol, for any
// [virtio.Device].
//
// Each connection has two goroutines. One reads messages and writes replies,
// and is the only one that ever waits for the peer. The other, the event loop,
// has a thread of its own and owns the device, the rings and the memory table;
// messages take effect there, between passes. While that loop cannot keep up, it
// lends rings to further ones, if the device is a [virtio.Forker].
//
// The front end is untrusted. A malformed message or a broken ring ends its
// connection and nothing else. What merely looks wrong is only logged.
package vhostuser

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/virtio"
)

// acceptBackoff paces retries when the process is out of descriptors.
const acceptBackoff = 100 * time.Millisecond

// A Server serves front ends on a listening socket.
type Server struct {
	listener *net.UnixListener
	log      *zap.Logger
	attach   func(pid int) (Attachment, error)
	capacity int // for connections

	cancel    context.CancelFunc
	accepting sync.WaitGroup
	running   sync.WaitGroup // the connections

	mu          sync.Mutex
	connections []*connection
	lastFailure failure
	lastFailed  time.Time
	reserve     func() (*os.File, error)

	watchMu  sync.Mutex // orders the calls of watcher
	watcher  func(pid int, attached bool)
	admitted []*connection // for a watcher that comes late
}

// NewServer starts serving one front end at a time on l, which it takes over. It
// calls newDevice for each connection, always after closing the previous device.
// The log may be nil; lines that a peer can cause are rate-limited.
func NewServer(l *net.UnixListener, log *zap.Logger, newDevice func() (virtio.Device, error)) *Server {
	return newServer(l, log, 1, func(int) (Attachment, error) {
		device, err := newDevice()
		return Attachment{Device: device}, err
	})
}

// NewSharedServer is NewServer for up to eight front ends at once, as a migration
// needs. It calls attach for each, with a pid of 0 if that is unknown, and again
// after a refusal if another has left meanwhile. Whose rings may run is for the
// attachments to decide.
func NewSharedServer(l *net.UnixListener, log *zap.Logger, attach func(pid int) (Attachment, error)) *Server {
	return newServer(l, log, maxShared, attach)
}

func newServer(l *net.UnixListener, log *zap.Logger, capacity int, attach func(int) (Attachment, error)) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	_ = l.SetDeadline(time.Time{}) // from here on, a deadline means Close
	s := &Server{listener: l, log: ratelog.New(log), attach: attach, capacity: capacity, cancel: cancel}
	s.accepting.Go(func() { s.accept(ctx) })
	return s
}

// Attached reports whether a front end is connected.
func (s *Server) Attached() bool { return len(s.connected()) > 0 }

// Watch has f called when a front end is admitted, before any of its messages
// is handled, and when it has hung up and its requests have drained. One that
// is dropped, or loses its connection to Close, has not hung up: its VM may
// live on and come back. The pid is 0 if unknown.
//
// A front end that is attached already is reported before Watch returns.
func (s *Server) Watch(f func(pid int, attached bool)) {
	s.watchMu.Lock()
	defer s.watchMu.Unlock()
	s.watcher = f
	for _, c := range s.admitted {
		f(int(c.pid), true)
	}
}

func (s *Server) report(c *connection, attached bool) {
	s.watchMu.Lock()
	defer s.watchMu.Unlock()
	s.admitted = slices.DeleteFunc(s.admitted, func(other *connection) bool { return other == c })
	if attached {
		s.admitted = append(s.admitted, c)
	}
	if s.watcher != nil && (attached || c.hungUp) {
		s.watcher(int(c.pid), attached)
	}
}

// NotifyConfig tells every front end that the device's
// configuration space has changed. It does not block. A device that is stopped,
// as in a paused VM, is told when it starts.
func (s *Server) NotifyConfig() {
	for _, c := range s.connected() {
		c.channel.configChanged()
	}
}

// AwaitConfigRead reports whether a front end, if there is any, has read the
// configuration since NotifyConfig. It waits for that until ctx ends, unless
// the device is stopped or the front end takes no announcements.
func (s *Server) AwaitConfigRead(ctx context.Context) bool {
	all := s.connected()
	return len(all) == 0 || slices.ContainsFunc(all, func(c *connection) bool { return c.channel.awaitConfigRead(ctx) })
}

// Close stops listening, completes the requests already fetched, closes the
// device and hangs up. Other requests stay in their rings for a successor.
//
// A QEMU that would not recover from a hang-up while its device is stopped sees
// none until it starts the device again, and reconnects only then. For its sake
// a front end that has just dialled gets up to a second to finish its handshake.
func (s *Server) Close() error {
	s.stopAccepting()
	err := s.listener.Close()
	for _, c := range s.connected() {
		c.awaitHandshake()
	}
	s.cancel()
	s.running.Wait()
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

func (s *Server) accept(ctx context.Context) {
	for {
		socket, err := s.listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case errors.Is(err, os.ErrDeadlineExceeded): // from stopAccepting
			if socket := s.takeQueued(); socket != nil {
				s.admit(ctx, newConnection(socket))
			}
			return
		case err != nil:
			s.log.Error("cannot accept a front end", zap.Error(descriptors.Explain(err)))
			time.Sleep(acceptBackoff)
		default:
			s.admit(ctx, newConnection(socket))
		}
	}
}

// ServeConn serves device to one front end until that hangs up or ctx ends,
// and then closes both. The error says why the front end was dropped; a
// hang-up is not one. Use it to serve several front ends from one socket.
func ServeConn(ctx context.Context, socket *net.UnixConn, device virtio.Device) error {
	return ServeConnWithLog(ctx, socket, device, zap.NewNop())
}

// ServeConnWithLog is ServeConn with a log for trouble that does not end the
// connection.
func ServeConnWithLog(ctx context.Context, socket *net.UnixConn, device virtio.Device, log *zap.Logger) error {
	c := newConnection(socket)
	defer c.close()
	return c.serve(ctx, device, func(Event) error { return nil }, log)
}
