package nbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/ratelog"
)

// Limits bound a server's connections.
type Limits struct {
	Connections int
	PerProcess  int // of those; processes that cannot be seen have no such limit
	// Handshakes are under way at once. A further client waits until the oldest has
	// lasted for Grace, and then takes its place.
	Handshakes int
	Grace      time.Duration
	// Silence ends a handshake. Afterwards a client may be silent for ever.
	Silence time.Duration
}

// handshakeDescriptors are those of a connection that has no export yet.
const handshakeDescriptors = 3

// DefaultLimits suit the process's limit on open files.
func DefaultLimits() Limits {
	handshakes := max(descriptors.Current().Clients(256*handshakeDescriptors)/handshakeDescriptors, 4)
	return Limits{Connections: 1024, PerProcess: 128, Handshakes: handshakes, Grace: time.Second, Silence: 30 * time.Second}
}

// acceptRetry follows a failure to accept, or a wait for a handshake to end.
const acceptRetry = 10 * time.Millisecond

// A Server serves exports on one socket. Close ends its goroutines.
type Server struct {
	listener *net.UnixListener
	exports  Exports
	limits   Limits
	log      *zap.Logger

	accepting, serving sync.WaitGroup

	mu       sync.Mutex
	conns    []*Conn
	greeting []*Conn // those in their handshake, oldest first
}

// Serve takes over the listener.
func Serve(listener *net.UnixListener, exports Exports, limits Limits, log *zap.Logger) *Server {
	s := &Server{listener: listener, exports: exports, limits: limits, log: ratelog.New(log)}
	s.accepting.Go(s.accept)
	return s
}

// Close stops all connections, and waits for their backends to close.
func (s *Server) Close() error {
	err := s.listener.Close()
	s.accepting.Wait()
	s.mu.Lock()
	for _, c := range s.conns {
		c.Stop()
	}
	s.mu.Unlock()
	s.serving.Wait()
	return err
}

func (s *Server) accept() {
	for {
		socket, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.log.Warn("cannot accept an NBD client", zap.Error(descriptors.Explain(err)))
			time.Sleep(acceptRetry)
			continue
		}
		c, err := newConn(socket)
		if err != nil {
			_ = socket.Close()
			s.log.Warn("refused an NBD client", zap.Error(descriptors.Explain(err)))
		} else if err := s.admit(c); err != nil {
			c.close()
			s.log.Warn("refused an NBD client", zap.Int("pid", c.pid), zap.Error(err))
		} else {
			s.serving.Go(func() { s.serve(c) })
		}
	}
}

func (s *Server) admit(c *Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	ofProcess := 0
	for _, other := range s.conns {
		if other.pid == c.pid && c.pid != 0 {
			ofProcess++
		}
	}
	switch {
	case len(s.conns) >= s.limits.Connections:
		return fmt.Errorf("there are %d connections, which is the limit", len(s.conns))
	case ofProcess >= s.limits.PerProcess:
		return fmt.Errorf("its process has %d connections, which is the limit", ofProcess)
	}
	for len(s.greeting) >= s.limits.Handshakes {
		if oldest := s.greeting[0]; time.Since(oldest.began) >= s.limits.Grace {
			s.log.Warn("dropped an NBD client that has chosen no export, since others wait", zap.Int("pid", oldest.pid))
			oldest.Stop()
			s.greeting = slices.Delete(s.greeting, 0, 1)
			continue
		}
		s.mu.Unlock()
		time.Sleep(acceptRetry)
		s.mu.Lock()
	}
	c.began = time.Now()
	s.conns, s.greeting = append(s.conns, c), append(s.greeting, c)
	return nil
}

func (s *Server) remove(c *Conn, from *[]*Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*from = slices.DeleteFunc(*from, func(other *Conn) bool { return other == c })
}

func (s *Server) serve(c *Conn) {
	defer c.close()
	defer s.remove(c, &s.conns)
	timed := timedConn{c.greeter, s.limits.Silence}
	h := handshake{in: timed, out: bufio.NewWriter(timed), exports: s.exports, conn: c, refused: func(export string, why error) {
		s.log.Warn("refused an NBD client", zap.Int("pid", c.pid), zap.String("export", fmt.Sprintf("%.80s", export)), zap.Error(why))
	}}
	err := h.run()
	s.remove(c, &s.greeting)
	if _ = c.greeter.Close(); err == nil {
		runtime.LockOSThread() // the kernel finishes a backend's I/O on the thread that began it
		defer runtime.UnlockOSThread()
		err = transmit(c, h.terms, h.backend)
	} else if h.backend != nil {
		h.backend.Close(hungUp(err))
	}
	if !hungUp(err) && !c.stopped.Load() {
		s.log.Warn("dropped an NBD client", zap.Int("pid", c.pid), zap.Error(err))
	}
}

func hungUp(err error) bool {
	ways := []error{errHungUp, errAborted, io.EOF, io.ErrUnexpectedEOF, unix.EPIPE, unix.ECONNRESET}
	return slices.ContainsFunc(ways, func(way error) bool { return errors.Is(err, way) })
}
