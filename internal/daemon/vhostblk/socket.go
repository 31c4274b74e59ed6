package vhostblk

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/layout"
	"vhost-dedup/vhostuser"
)

// A volumeSocket is where VMs reach one volume. It listens once Sockets has
// room for it, and has a server once it has been dialled.
type volumeSocket struct {
	name, serial, path string
	snapshot           bool
	awaited            func() bool // a VM has lost its connection, and will be back
	serve              func(*net.UnixListener) *vhostuser.Server

	failure atomic.Pointer[error] // of the last try to listen, unless that was a shortage

	mu       sync.Mutex
	listener *net.UnixListener
	unwatch  func()
	server   *vhostuser.Server
}

func (s *volumeSocket) listen(group layout.Group, dials *dialWatcher) error {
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

func (s *volumeSocket) listens() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listener != nil
}

// startServer requires a socket that listens, and may be repeated.
func (s *volumeSocket) startServer() *vhostuser.Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.server == nil {
		s.unwatch()
		s.server = s.serve(s.listener)
	}
	return s.server
}

// close goes through a server, which knows how to hang up on a VM that has just dialled.
func (s *volumeSocket) close() error { return s.startServer().Close() }

func (s *volumeSocket) serverOrNil() *vhostuser.Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.server
}

func (s *volumeSocket) notifyConfig() {
	if server := s.serverOrNil(); server != nil {
		server.NotifyConfig()
	}
}

func (s *volumeSocket) awaitConfigRead(ctx context.Context) bool {
	server := s.serverOrNil()
	return server == nil || server.AwaitConfigRead(ctx)
}

// whyUnserved returns nil if it listens.
func (s *volumeSocket) whyUnserved() error {
	if s.listens() {
		return nil
	}
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return descriptors.Current().Short()
}
