package agent

import (
	"context"
	"io"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/hint"
)

const (
	// movedPagesPerScan is how many pages may move before a scan is worth it.
	movedPagesPerScan = 256
	// settleTime lets a burst of migration or eviction end before its scan.
	settleTime = 250 * time.Millisecond
)

// session is one connection to the daemon.
type session struct {
	*agent
	tracer    *tracer
	stale     chan struct{} // signalled when the daemon's picture needs a scan
	expedited atomic.Bool   // the daemon has asked for prompt hints

	// mu guards client. Whoever looks at frames holds it from looking to
	// queueing: otherwise a page's removal could overtake the report that it
	// is resident, and the daemon would keep it for ever.
	mu     sync.Mutex
	client *hint.Client
}

// run returns once ctx ends or the connection fails, and closes conn.
func (s *session) run(ctx context.Context, conn io.Closer) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.forwardEvents(ctx) })
	group.Go(func() error { return s.scanWhenStale(ctx) })
	group.Go(func() error { return s.answerRequests(ctx) })
	<-ctx.Done()
	_ = conn.Close()
	s.tracer.interrupt()
	return group.Wait()
}

// send lets queue use the client, then writes what it queued.
func (s *session) send(queue func(*hint.Client) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := queue(s.client); err != nil {
		return err
	}
	return s.client.Flush()
}

func (s *session) mark(kind hint.Kind) error {
	return s.send(func(c *hint.Client) error {
		c.Mark(kind)
		return nil
	})
}

func (s *session) forwardEvents(ctx context.Context) error {
	var (
		pace  pacer
		load  loadMeter
		moved uint64
	)
	for ctx.Err() == nil {
		var events int
		var lost bool
		err := s.send(func(c *hint.Client) error {
			events, lost = s.tracer.ring.drain(func(e event) {
				switch e.kind {
				case eventAdd:
					c.Send(hint.Added, e.extent())
				case eventDelete:
					c.Send(hint.Removed, extentOf(hint.FileID{}, 0, e.pfn, e.order))
				case eventMigrate:
					moved += e.index
				}
			})
			return nil
		})
		if err != nil {
			return err
		}
		if lost || moved >= movedPagesPerScan {
			moved = 0
			s.requestScan(lost)
		}
		if s.expedited.Swap(false) {
			pace.expedite()
		}
		if pause := pace.after(events, load.starved(time.Now(), idleTime)); pause > 0 {
			time.Sleep(pause)
		} else if err := s.tracer.wait(); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *session) requestScan(lost bool) {
	select {
	case s.stale <- struct{}{}:
		if lost {
			s.Warnings.Print("events were lost; a scan will make up for them")
		}
	default:
	}
}

func (s *session) scanWhenStale(ctx context.Context) error {
	var budget scanBudget
	for first := true; ; first = false {
		start := time.Now()
		if err := s.scanFrames(ctx); err != nil {
			return err
		}
		if first && s.Files {
			if err := s.identifyPages(ctx); err != nil {
				return err
			}
			debug.FreeOSMemory()
		}
		next := budget.spend(start, time.Now())
		select {
		case <-s.stale:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := backoff.Sleep(ctx, max(time.Until(next), settleTime)); err != nil {
			return err
		}
		select {
		case <-s.stale: // the coming scan covers this too
		default:
		}
	}
}

func (s *session) answerRequests(ctx context.Context) error {
	for {
		request, err := s.client.NextRequest()
		switch request.Kind {
		case hint.NameRequest:
			err = s.nameFiles(ctx, request.Files)
		case hint.Expedite:
			s.expedited.Store(true)
		case hint.Pause:
			s.tracer.pause()
		case hint.Resume:
			err = s.tracer.resume()
			s.requestScan(false)
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) nameFiles(ctx context.Context, files []hint.FileID) error {
	defer debug.FreeOSMemory()
	var paths map[hint.FileID]string
	if s.Files {
		paths = findPaths(ctx, diskMounts(), files)
	}
	return s.send(func(c *hint.Client) error {
		for file, path := range paths {
			c.Name(file, path)
		}
		c.Mark(hint.NamesEnd)
		return nil
	})
}
