package hintserver

import (
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"vhost-dedup/cache"
	"vhost-dedup/internal/hint"
)

// messageCost is charged for receiving a message, on top of applying it, so
// that a flood of empty ones is slowed too.
const messageCost = 5 * time.Microsecond

// expediteInterval is the least time between two requests for prompt hints.
const expediteInterval = time.Second

// session is the connection of an agent that has proved its guest.
type session struct {
	conn    net.Conn
	peer    *hint.Peer
	agent   *cache.Agent
	log     *zap.Logger
	timeout time.Duration
	work    *rate.Limiter // a token is a microsecond

	requests chan []hint.FileID // holds the open request until it is written
	expedite chan struct{}
	hinted   chan struct{} // signalled after each message

	mu       sync.Mutex
	asked    map[hint.FileID]bool // the open name request; nil if there is none
	answered chan struct{}        // closed unless a request is open
}

func newSession(conn net.Conn, peer *hint.Peer, agent *cache.Agent, log *zap.Logger, l limits) *session {
	s := &session{
		conn:     conn,
		peer:     peer,
		agent:    agent,
		log:      log,
		timeout:  l.ioTimeout,
		work:     rate.NewLimiter(rate.Limit(l.workRate.Microseconds()), int(l.workBurst.Microseconds())),
		requests: make(chan []hint.FileID, 1),
		expedite: make(chan struct{}, 1),
		hinted:   make(chan struct{}, 1),
		answered: make(chan struct{}),
	}
	close(s.answered)
	return s
}

// run serves the agent until it or its guest goes, then forgets its hints.
func (s *session) run(ctx context.Context) error {
	defer s.endNames()
	defer s.agent.Close()
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { _ = s.conn.Close() })()
	group.Go(func() error { return s.receive(ctx) })
	group.Go(func() error { return s.send(ctx) })
	return group.Wait()
}

func (s *session) receive(ctx context.Context) error {
	var expedited time.Time
	for {
		message, err := s.peer.Next()
		if err != nil {
			return err
		}
		start := time.Now()
		s.apply(message)
		if start.Sub(expedited) >= expediteInterval && s.agent.Helping() {
			expedited = start
			signal(s.expedite)
		}
		signal(s.hinted)
		if err := s.charge(ctx, time.Since(start)+messageCost); err != nil {
			return err
		}
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// charge slows an agent that takes more than its share. The share is measured
// in time because messages of one size differ in cost a thousandfold.
func (s *session) charge(ctx context.Context, spent time.Duration) error {
	tokens := min(int(spent.Microseconds()), s.work.Burst())
	if s.work.AllowN(time.Now(), tokens) {
		return nil
	}
	s.log.Warn("agent sends too many hints; slowing it", zap.Strings("volumes", s.agent.Volumes()))
	// Rest for a twentieth of the burst at least, not once for every message.
	return s.work.WaitN(ctx, max(tokens, s.work.Burst()/20))
}

func (s *session) apply(m hint.Message) {
	switch m.Kind {
	case hint.Added:
		applyExtents(s.agent.Added, m.Extents)
	case hint.Resident:
		applyExtents(s.agent.Resident, m.Extents)
	case hint.Removed:
		applyExtents(s.agent.Removed, m.Extents)
	case hint.ScanBegin:
		s.agent.BeginScan()
	case hint.ScanEnd:
		s.agent.EndScan()
	case hint.Name:
		s.name(m.File, m.Path)
	case hint.NamesEnd:
		s.endNames()
	}
}

func applyExtents(apply func(cache.Extent), extents []hint.Extent) {
	for _, e := range extents {
		apply(cache.Extent{File: cache.FileID(e.File), Page: e.Page, Frame: cache.Frame(e.Frame), Pages: e.Pages})
	}
}

func (s *session) send(ctx context.Context) error {
	policy := pausePolicy{agent: s.agent}
	for {
		var write func() error
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.agent.Done():
			return net.ErrClosed
		case files := <-s.requests:
			write = func() error { return s.peer.RequestNames(files) }
		case <-s.expedite:
			write = func() error { return s.peer.Ask(hint.Expedite) }
		case <-s.hinted:
			if s.peer.CanPause() && s.agent.Dispensable() {
				policy.watch()
			}
			continue
		case <-policy.due:
			decision := policy.judge()
			if decision == 0 {
				continue
			}
			write = func() error { return s.peer.Ask(decision) }
		}
		if err := s.conn.SetWriteDeadline(time.Now().Add(s.timeout)); err != nil {
			return err
		}
		if err := write(); err != nil {
			return fmt.Errorf("the agent does not read its requests: %w", err)
		}
	}
}

// askNames opens a name request unless one is open or nothing lacks a name.
// It never blocks. The channel is closed once no request is open.
func (s *session) askNames() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	// An agent can claim to have answered a request that it has not read.
	if s.asked != nil || len(s.requests) > 0 {
		return s.answered
	}
	unnamed := s.agent.Unnamed(hint.MaxFiles)
	if len(unnamed) == 0 {
		return s.answered
	}
	files := make([]hint.FileID, len(unnamed))
	s.asked = make(map[hint.FileID]bool, len(files))
	for i, f := range unnamed {
		files[i] = hint.FileID(f)
		s.asked[files[i]] = true
	}
	s.answered = make(chan struct{})
	s.requests <- files
	return s.answered
}

// name records a path that was asked for, so an agent cannot store any others.
func (s *session) name(file hint.FileID, path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.asked[file] {
		delete(s.asked, file)
		s.agent.Name(cache.FileID(file), path)
	}
}

func (s *session) endNames() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.asked != nil {
		s.asked = nil
		close(s.answered)
	}
}
