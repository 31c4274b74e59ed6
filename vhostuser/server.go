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
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/virtio"
)

const (
	// handoverGrace is how long a newcomer waits for its predecessor to hang
	// up: a VM that was just killed takes a moment to close its files.
	handoverGrace = 250 * time.Millisecond
	// acceptBackoff paces retries when the process is out of descriptors.
	acceptBackoff = 100 * time.Millisecond
	// repeatSilence is how long a front end that retries in vain must stay
	// away before the same failure is logged again.
	repeatSilence = time.Minute
)

// A Server serves one front end at a time on a listening socket.
type Server struct {
	listener  *net.UnixListener
	log       *zap.Logger
	newDevice func() (virtio.Device, error)

	cancel    context.CancelFunc
	accepting sync.WaitGroup
	running   sync.WaitGroup // the current connection
	current   atomic.Pointer[connection]

	mu          sync.Mutex
	lastFailure failure
	lastFailed  time.Time
	keepsake    func() (*os.File, error)

	watchMu  sync.Mutex // orders the calls of watcher
	watcher  func(pid int, attached bool)
	admitted *connection // the one being served, for a watcher that comes late
}

// A failure is one cause of one process's trouble.
type failure struct {
	pid   int32
	cause string
}

// NewServer starts serving on l, which it takes over. It calls newDevice for
// each connection, always after closing the previous device. The log may be
// nil; lines that a peer can cause are rate-limited.
func NewServer(l *net.UnixListener, log *zap.Logger, newDevice func() (virtio.Device, error)) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	_ = l.SetDeadline(time.Time{}) // from here on, a deadline means Close
	s := &Server{listener: l, log: ratelog.New(log), newDevice: newDevice, cancel: cancel}
	s.accepting.Go(func() { s.accept(ctx) })
	return s
}

// Attached reports whether a front end is connected.
func (s *Server) Attached() bool { return s.current.Load() != nil }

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
	if s.admitted != nil {
		f(int(s.admitted.pid), true)
	}
}

func (s *Server) report(c *connection, attached bool) {
	s.watchMu.Lock()
	defer s.watchMu.Unlock()
	s.admitted = nil
	if attached {
		s.admitted = c
	}
	if s.watcher != nil && (attached || c.hungUp) {
		s.watcher(int(c.pid), attached)
	}
}

// NotifyConfig tells the front end, if there is one, that the device's
// configuration space has changed. It does not block. A device that is stopped,
// as in a paused VM, is told when it starts.
func (s *Server) NotifyConfig() {
	if c := s.current.Load(); c != nil {
		c.channel.configChanged()
	}
}

// AwaitConfigRead reports whether the front end, if there is one, has read the
// configuration since NotifyConfig. It waits for that until ctx ends, unless
// the device is stopped or the front end takes no announcements.
func (s *Server) AwaitConfigRead(ctx context.Context) bool {
	c := s.current.Load()
	return c == nil || c.channel.awaitConfigRead(ctx)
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
	if c := s.current.Load(); c != nil {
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
			s.log.Error("cannot accept a front end", zap.Error(err))
			time.Sleep(acceptBackoff)
		default:
			s.admit(ctx, newConnection(socket))
		}
	}
}

func (s *Server) admit(ctx context.Context, c *connection) {
	if holder := s.current.Load(); holder != nil && !holder.awaitEnd(handoverGrace) {
		if s.isNews(failure{c.pid, "busy"}) {
			s.log.Warn("refused a second front end: another VM is attached; stop that VM first, or give this one a clone",
				zap.Int32("pid", c.pid), zap.Int32("attached_pid", holder.pid))
		}
		c.close()
		return
	}
	s.current.Store(c)
	s.running.Go(func() {
		defer c.close()
		defer s.current.Store(nil)
		s.report(c, true)
		defer s.report(c, false)
		device, err := s.newDevice()
		if err == nil {
			err = c.serve(ctx, device, s.log)
		}
		if err == nil && c.fragile && !c.hungUp {
			s.part(c)
		}
		if err != nil && s.isNews(failure{c.pid, err.Error()}) {
			s.log.Warn("dropped the front end", zap.Int32("pid", c.pid), zap.Error(err))
		}
	})
}

// isNews reports whether f differs from the last failure. QEMU retries every
// second, and one line says all there is to say.
func (s *Server) isNews(f failure) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	repeated := f == s.lastFailure && time.Since(s.lastFailed) < repeatSilence
	s.lastFailure, s.lastFailed = f, time.Now()
	return !repeated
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
	return c.serve(ctx, device, log)
}
