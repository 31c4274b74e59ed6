package vhostuser

import (
	"slices"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/base/cores"
	"vhost-dedup/virtio"
)

// One loop serves all rings for as long as it can, since batches across them are
// cheaper. When a loop has no time left for several busy rings, and the host has
// a core to spare, they are dealt out among one loop more, each with a fork of
// the device. Any message gathers them again, so its handler sees a single loop.
const (
	maxLoops = 4
	// reviewAfter passes with work, the first loop measures its load.
	reviewAfter = 1024
	// dealReviews pass between deals, since rings must drain to move.
	dealReviews = 5
)

// spreading is the part of that policy which tests replace.
var spreading = struct {
	period      time.Duration // of a measurement
	full, light int32         // loads, in percent
	gain        int64         // the percent of the former rate that a new loop must reach
	spareCore   func() bool
}{100 * time.Millisecond, 85, 50, 110, cores.Spare}

// A meter measures a loop's load. Others may read the result.
type meter struct {
	passes        int
	since, waited time.Duration // at the start of the period

	percent, busyRings atomic.Int32
	rate               atomic.Int64 // requests a second
}

// measure sets the alarm that ends a period, and then calls done.
func (l *loop) measure(done func() error) {
	m := &l.meter
	m.since = time.Since(epoch)
	m.waited = l.spinner.waitedUntil(m.since)
	for _, r := range l.running {
		r.measuredFrom = r.queue.Fetched()
	}
	l.setAlarm(alarmMeasured, spreading.period, func() error {
		now, busyRings, requests := time.Since(epoch), int32(0), int64(0)
		for _, r := range l.running {
			if r.busy = r.queue.Fetched() != r.measuredFrom; r.busy {
				busyRings++
			}
			requests += max(r.queue.Fetched()-r.measuredFrom, 0) // it may have started anew
		}
		m.rate.Store(requests * int64(time.Second) / int64(now-m.since))
		m.percent.Store(int32(100 - 100*(l.spinner.waitedUntil(now)-m.waited)/(now-m.since)))
		m.busyRings.Store(busyRings)
		return done()
	})
}

func (l *loop) keepMeasuring() error {
	l.measure(l.keepMeasuring)
	return nil
}

// noteWork is called after every reviewAfter passes of the first loop that had work.
func (s *session) noteWork() {
	if _, forks := s.device.(virtio.Forker); forks && len(s.loop.running) > 1 && !s.loop.hasAlarm(alarmMeasured) {
		s.loop.measure(s.review)
	}
}

func (s *session) review() (err error) {
	loops, rate := 1+len(s.helpers), s.loop.meter.rate.Load()
	for _, l := range s.helpers {
		rate += l.meter.rate.Load()
	}
	s.trial.observe(rate)
	if s.reviews++; !s.settling && s.reviews >= s.nextDeal {
		if n := s.trial.decide(time.Since(epoch), rate, loops, s.loopsWanted()); n != loops {
			s.nextDeal, err = s.reviews+dealReviews, s.deal(n)
			if 1+len(s.helpers) != n {
				s.trial.mark = 0 // no loop was added, so none is on trial
			}
		}
	}
	if len(s.helpers) > 0 {
		s.loop.measure(s.review)
	}
	return err
}

func (s *session) loopsWanted() int {
	n, total, overloaded := 1+len(s.helpers), int32(0), false
	for _, l := range append([]*loop{s.loop}, s.helpers...) {
		percent := l.meter.percent.Load()
		total += percent
		overloaded = overloaded || percent >= spreading.full && l.meter.busyRings.Load() > 1
	}
	switch {
	case total < int32(n-1)*spreading.light:
		return n - 1
	case overloaded && n < maxLoops && spreading.spareCore():
		return n + 1
	}
	return n
}

// deal gives the running rings to n loops in turn, the busy ones first. The
// first ring stays, since the session watches it.
func (s *session) deal(n int) error {
	s.gather()
	for len(s.helpers) < n-1 && s.addHelper() {
		continue
	}
	var busy, others []*ring
	for i := range s.rings {
		switch r := &s.rings[i]; {
		case r.queue == nil && !r.wantsToStart():
		case r.busy:
			busy = append(busy, r)
		default:
			others = append(others, r)
		}
	}
	for turn, r := range append(busy, others...) {
		if to := turn % (1 + len(s.helpers)); to > 0 && r.index > 0 {
			if err := s.lend(r, s.helpers[to-1]); err != nil {
				return err
			}
		}
	}
	return s.startRings()
}

// addHelper reports false for want of resources, which costs only speed.
func (s *session) addHelper() bool {
	fork, err := s.device.(virtio.Forker).Fork()
	if err != nil {
		return false
	}
	l, err := newLoop(fork, s.loop.drop)
	if err != nil {
		fork.Close()
		return false
	}
	l.start()
	l.do(func() { _ = l.keepMeasuring() })
	s.helpers = append(s.helpers, l)
	return true
}

func (s *session) lend(r *ring, to *loop) error {
	s.loop.stopRings(r)
	queue, err := s.openQueue(r)
	if err != nil {
		return nil //nolint:nilerr // startRings meets the same error, and knows what it means
	}
	s.loop.ignoreKick(r)
	to.do(func() {
		to.startRing(r, queue)
		err = to.watchKick(r)
	})
	return err
}

// gather ends any helpers, and then leaves all rings stopped for startRings.
func (s *session) gather() {
	if len(s.helpers) > 0 {
		s.stopRings() // this loop is about to stand still, so no fork may be waiting for it
		// What several loops achieved is no mark for the first to be added again.
		s.trial.peak = 0
		s.loop.clearAlarm(alarmMeasured)
	}
	for _, l := range s.helpers {
		var rings []*ring
		l.stop(func() {
			rings = slices.Clone(l.running)
			l.stopRings(rings...)
			l.device.Close()
		})
		for _, r := range rings {
			if err := s.loop.watchKick(r); err != nil {
				s.loop.drop(err)
			}
		}
	}
	s.helpers = nil
}
