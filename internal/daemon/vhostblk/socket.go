package vhostblk

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/internal/layout"
	"vhost-dedup/vhostuser"
)

// A Volume is what lies behind a Socket.
type Volume interface {
	// Endpoint is called for each VM that dials, and not before.
	Endpoint() *Endpoint
	// Awaited reports whether a VM has lost its connection, and will be back.
	Awaited() bool
}

// A Socket is where VMs reach one volume. It listens once Sockets has
// room for it, and has a server once it has been dialled.
type Socket struct {
	table              *Sockets
	volume             Volume
	name, serial, path string
	snapshot           bool

	failure atomic.Pointer[error] // of the last try to listen, unless that was a shortage

	mu       sync.Mutex
	listener *net.UnixListener
	unwatch  func()
	server   *vhostuser.Server
}

func (s *Socket) listen(group layout.Group, dials *dialWatcher) error {
	listener, err := layout.Listen(s.path, group)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unwatch, err = dials.watch(listener, func() { s.startServer() }); err != nil {
		return errors.Join(err, listener.Close())
	}
	s.listener = listener
	return nil
}

func (s *Socket) listens() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listener != nil
}

// startServer requires a socket that listens, and may be repeated.
func (s *Socket) startServer() *vhostuser.Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.server == nil {
		s.unwatch()
		s.server = s.serve(s.listener)
	}
	return s.server
}

func (s *Socket) serve(l *net.UnixListener) *vhostuser.Server {
	log := s.table.volumeLog.WithLazy(zap.String("volume", s.name))
	return vhostuser.NewSharedServer(l, log, func(pid int) (vhostuser.Attachment, error) { return s.volume.Endpoint().admit(pid) })
}

// Listen has the socket listen as soon as there is room.
func (s *Socket) Listen() error { return s.table.add(s) }

// Close waits for the guest's requests under way.
func (s *Socket) Close() error { return s.table.remove(s) }

// close goes through a server, which knows how to hang up on a VM that has just dialled.
func (s *Socket) close() error { return s.startServer().Close() }

func (s *Socket) serverOrNil() *vhostuser.Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.server
}

func (s *Socket) notifyConfig() {
	if server := s.serverOrNil(); server != nil {
		server.NotifyConfig()
	}
}

func (s *Socket) awaitConfigRead(ctx context.Context) bool {
	server := s.serverOrNil()
	return server == nil || server.AwaitConfigRead(ctx)
}

var errStarting = errors.New("the daemon has just started, and is still opening the snapshots' sockets")

// WhyUnserved returns nil if it listens.
func (s *Socket) WhyUnserved() error {
	if s.listens() {
		return nil
	}
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	if s.table.starting.Load() {
		return errStarting
	}
	return s.table.shortage()
}
