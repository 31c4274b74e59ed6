package vhostuser

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"
)

const (
	// maxShared is the most front ends that a shared server has connected.
	maxShared = 8
	// handoverGrace is how long a newcomer waits for its predecessor to hang
	// up: a VM that was just killed takes a moment to close its files.
	handoverGrace = 250 * time.Millisecond
	// repeatSilence is how long a front end that retries in vain must stay
	// away before the same failure is logged again.
	repeatSilence = time.Minute
)

// A failure is one cause of one process's trouble.
type failure struct {
	pid   int32
	cause string
}

// connected returns the connections, oldest first.
func (s *Server) connected() []*connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.connections)
}

func (s *Server) admit(ctx context.Context, c *connection) {
	if others := s.connected(); len(others) == s.capacity && !awaitAnyEnd(others) {
		if s.shouldLog(failure{c.pid, "busy"}) {
			s.log.Warn("refused a second front end: another VM is attached; stop that VM first, or give this one a clone",
				zap.Int32("pid", c.pid), zap.Int32("attached_pid", others[0].pid))
		}
		c.close()
		return
	}
	s.mu.Lock()
	s.connections = append(s.connections, c)
	s.mu.Unlock()
	s.running.Go(func() {
		defer c.close()
		defer s.remove(c)
		s.report(c, true)
		defer s.report(c, false)
		if err := s.serve(ctx, c); err != nil && s.shouldLog(failure{c.pid, err.Error()}) {
			s.log.Warn("dropped the front end", zap.Int32("pid", c.pid), zap.Error(err))
		}
	})
}

func (s *Server) remove(c *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.connections = slices.DeleteFunc(s.connections, func(other *connection) bool { return other == c })
}

func (s *Server) serve(ctx context.Context, c *connection) error {
	var attach Attachment
	if err := s.retryRefused(c, func() (err error) { attach, err = s.attach(int(c.pid)); return err }); err != nil {
		return err
	}
	c.eventfds.keep = attach.KeepEventfd
	notify := func(e Event) error {
		switch {
		case attach.Notify == nil:
			return nil
		case e.Kind == Starting:
			return s.retryRefused(c, func() error { return attach.Notify(e) })
		}
		return attach.Notify(e)
	}
	err := c.serve(ctx, attach.Device, notify, s.log)
	last := Event{Kind: Dropped, At: c.endedAt}
	if c.hungUp {
		last.Kind = HungUp
	} else if err == nil && c.fragile {
		s.hangUp(c, attach)
	}
	if lastErr := notify(last); err == nil {
		err = lastErr
	}
	return err
}

// retryRefused repeats a question that is refused, whenever another front end has left.
func (s *Server) retryRefused(c *connection, ask func() error) error {
	// Two that ask must not wait for each other.
	c.asking.Store(true)
	defer c.asking.Store(false)
	for tries := s.capacity; ; tries-- {
		others := slices.DeleteFunc(s.connected(), func(other *connection) bool { return other.asking.Load() })
		if err := ask(); err == nil || tries == 0 || !awaitAnyEnd(others) {
			return err
		}
	}
}

// awaitAnyEnd reports whether one of the connections closes, or is about to and
// then does.
func awaitAnyEnd(connections []*connection) bool {
	for _, grace := range []time.Duration{0, handoverGrace} {
		if slices.ContainsFunc(connections, func(c *connection) bool { return c.awaitEnd(grace) }) {
			return true
		}
	}
	return false
}

// shouldLog reports whether f differs from the last failure. QEMU retries every
// second, and one line says all there is to say.
func (s *Server) shouldLog(f failure) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	repeated := f == s.lastFailure && time.Since(s.lastFailed) < repeatSilence
	s.lastFailure, s.lastFailed = f, time.Now()
	return !repeated
}
