// Package hintserver takes connections from guest agents, finds out which
// guest each one runs in, and applies its hints to the cache.
package hintserver

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"vhost-dedup/cache"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/ratelog"
)

// limits bounds what peers can take from the daemon. Accepted agents need no
// limit of their own: the cache keeps at most one for each attached guest.
type limits struct {
	strangers  int           // connections that have yet to prove their guest
	acceptRate int           // new connections a second
	ioTimeout  time.Duration // for the whole handshake, and for each later write
	workRate   time.Duration // spent on one agent's hints in each second, sustained
	workBurst  time.Duration // and in a burst
}

var defaultLimits = limits{
	strangers:  256,
	acceptRate: 500,
	ioTimeout:  10 * time.Second,
	workRate:   250 * time.Millisecond,
	workBurst:  2 * time.Second,
}

// acceptRetry is the pause after a failed accept, as when descriptors run out.
const acceptRetry = 100 * time.Millisecond

// Server serves agents on any number of listeners.
type Server struct {
	cache   *cache.Cache
	log     *zap.Logger
	limits  limits
	accepts *rate.Limiter

	ctx     context.Context // ends with Close, which then waits for running
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu        sync.Mutex
	strangers []net.Conn // oldest first
	sessions  map[*session]struct{}
}

// New returns a server that applies hints to c. A nil log discards everything.
func New(c *cache.Cache, log *zap.Logger) *Server {
	l := defaultLimits
	l.strangers = descriptors.Current().Clients(l.strangers)
	return newServer(c, log, l)
}

func newServer(c *cache.Cache, log *zap.Logger, l limits) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	return &Server{
		cache:    c,
		log:      ratelog.New(log),
		limits:   l,
		accepts:  rate.NewLimiter(rate.Limit(l.acceptRate), l.strangers),
		ctx:      ctx,
		cancel:   cancel,
		sessions: make(map[*session]struct{}),
	}
}

// Serve accepts agents until Close, and then returns nil. It closes l.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	defer context.AfterFunc(s.ctx, func() { _ = l.Close() })()
	for s.accepts.Wait(s.ctx) == nil {
		conn, err := l.Accept()
		switch {
		case err == nil:
			s.admit(conn)
		case s.ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return err
		default:
			s.log.Warn("cannot accept an agent", zap.Error(descriptors.Explain(err)))
			time.Sleep(acceptRetry)
		}
	}
	return nil
}

// Close stops every listener, drops every agent and waits for them to go.
func (s *Server) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.running.Wait()
}

// NameFiles asks every agent for the paths of the files that have saved the
// most reads, and waits for the answers until ctx ends. Late answers still
// reach the cache. Paths are looked up on demand because it costs a guest a
// walk through its directories.
func (s *Server) NameFiles(ctx context.Context) {
	var answers []<-chan struct{}
	s.mu.Lock()
	for session := range s.sessions {
		answers = append(answers, session.askNames())
	}
	s.mu.Unlock()
	for _, answered := range answers {
		select {
		case <-answered:
		case <-ctx.Done():
			return
		}
	}
}

// admit starts serving conn. When too many strangers wait, the oldest goes:
// turning the newest away would let silent peers lock real agents out.
func (s *Server) admit(conn net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		_ = conn.Close()
		return
	}
	if len(s.strangers) == s.limits.strangers {
		s.log.Warn("too many unproven agents; dropping the oldest", zap.Int("limit", s.limits.strangers))
		_ = s.strangers[0].Close()
		s.strangers = slices.Delete(s.strangers, 0, 1)
	}
	s.strangers = append(s.strangers, conn)
	s.running.Go(func() { s.handle(conn) })
}

func (s *Server) handle(conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(s.ctx, func() { _ = conn.Close() })()

	session, err := s.handshake(conn)
	s.mu.Lock()
	s.strangers = slices.DeleteFunc(s.strangers, func(c net.Conn) bool { return c == conn })
	if err == nil {
		s.sessions[session] = struct{}{}
	}
	s.mu.Unlock()
	switch {
	case errors.Is(err, cache.ErrNoGuest), errors.Is(err, cache.ErrHintsUnused):
		// Both are routine: after a restart, agents are back before disks are.
		s.log.Debug("agent turned away", zap.Error(err))
		return
	case err != nil:
		s.logFault("agent refused", err)
		return
	}

	volumes := zap.Strings("volumes", session.agent.Volumes())
	s.log.Info("agent connected", volumes)
	s.logFault("agent dropped", session.run(s.ctx), volumes)
	s.mu.Lock()
	delete(s.sessions, session)
	s.mu.Unlock()
	s.log.Info("agent disconnected", volumes)
}

// logFault logs err unless it only says that one side hung up.
func (s *Server) logFault(message string, err error, fields ...zap.Field) {
	if s.ctx.Err() == nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
		s.log.Warn(message, append(fields, zap.Error(err))...)
	}
}
