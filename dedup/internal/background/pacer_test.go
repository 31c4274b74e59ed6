package background

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

func TestIdleWorkTakesOneStepForManyPassesOfGuests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(Goroutines{})
		var guest sync.WaitGroup
		guest.Go(func() {
			for range 10 * PassesPerStep {
				s.NoteGuestPass()
				time.Sleep(5 * time.Millisecond)
			}
		})
		pace, steps := s.NewPacer(Idle), 0
		for ; s.GuestPasses() < 10*PassesPerStep; steps++ {
			pace.Step()
			time.Sleep(10 * time.Millisecond)
		}
		guest.Wait()
		assert.True(t, "about ten steps", steps >= 9 && steps <= 11)
		pace.Step()
		assert.Equal(t, "its rest in an idle pool", timeOf(pace), 0)
	})
}

func timeOf(p *Pacer) time.Duration {
	began := time.Now()
	p.Step()
	return time.Since(began)
}

func TestWhoRestsAfterABurst(t *testing.T) {
	busy := (*Scheduler).NoteGuestPass
	paused := func(s *Scheduler) { s.Pause(time.Second) }
	for name, c := range map[string]struct {
		priority Priority
		urgent   bool
		pool     func(*Scheduler)
		rests    bool
	}{
		"beside guests":        {Normal, false, busy, true},
		"in an idle pool":      {Normal, false, func(*Scheduler) {}, false},
		"while it is awaited":  {Normal, true, busy, false},
		"in the foreground":    {Foreground, false, busy, false},
		"during a shutdown":    {Normal, false, func(s *Scheduler) { busy(s); s.BeginShutdown() }, false},
		"needed, in a pause":   {Normal, false, paused, false},
		"deferred, in a pause": {Deferrable, false, paused, true},
		"idle, in a pause":     {Idle, true, paused, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := New(Goroutines{})
			pace := s.NewPacer(c.priority)
			pace.Urgent = func() bool { return c.urgent }
			time.Sleep(Burst)
			c.pool(s)
			assert.Equal(t, "it rests "+name, timeOf(pace) >= MinRest, c.rests)
		})
	}
}
