package attach

import (
	"math"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
)

// A limitedGuest keeps some requests outstanding on a disk that takes no time. Its
// event loop sleeps until the throttle wakes it.
type limitedGuest struct {
	throttle
	budget  budget
	idle    []*call
	alarm   time.Duration
	late    time.Duration // how long the loop takes to wake
	wakeUps int
}

func newLimitedGuest(l dedup.Limits, depth int, k kind, bytes int64) *limitedGuest {
	g := &limitedGuest{}
	g.budget.set(l)
	g.throttle = throttle{
		budget: &g.budget, start: func(c *call) { g.idle = append(g.idle, c) }, wakeAfter: func(d time.Duration) { g.alarm = d },
	}
	for range depth {
		g.idle = append(g.idle, &call{kind: k, work: dedup.Request{Length: bytes}})
	}
	return g
}

// run returns the requests that completed. It gives up at a million.
func (g *limitedGuest) run(length time.Duration) (completed int) {
	for end := time.Now().Add(length); time.Now().Before(end) && completed < 1e6; {
		next := g.idle
		g.idle = nil
		for _, c := range next {
			g.submit(c)
		}
		g.release(false)
		if completed += len(g.idle); len(g.idle) == 0 {
			time.Sleep(g.alarm + g.late)
			g.wakeUps++
		}
	}
	return completed
}

func TestLimitsHoldInEverySecond(t *testing.T) {
	for name, test := range map[string]struct {
		limits dedup.Limits
		depth  int
		kind   kind
		bytes  int64
		late   time.Duration
		want   float64 // requests a second
	}{
		"few requests":          {dedup.Limits{IOPS: 20}, 1, kindRead, 4096, 0, 20},
		"many, one at a time":   {dedup.Limits{IOPS: 20_000}, 1, kindWrite, 4096, 0, 20_000},
		"a deep queue":          {dedup.Limits{IOPS: 500}, 1024, kindRead, 4096, 0, 500},
		"a busy host":           {dedup.Limits{IOPS: 5000}, 4, kindRead, 4096, 30 * time.Millisecond, 5000},
		"bandwidth":             {dedup.Limits{Bandwidth: 50 << 20}, 8, kindWrite, 1 << 20, 0, 50},
		"the lower of the two":  {dedup.Limits{IOPS: 1000, Bandwidth: 1 << 20}, 8, kindRead, 8192, 0, 128},
		"discards move no data": {dedup.Limits{IOPS: 100, Bandwidth: 1 << 20}, 8, kindDiscard, 1 << 30, 0, 100},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newLimitedGuest(test.limits, test.depth, test.kind, test.bytes)
				g.late = test.late
				time.Sleep(time.Minute) // which it cannot save up
				for second := range 3 {
					if got := g.run(time.Second); math.Abs(float64(got)/test.want-1) > 0.1 {
						t.Errorf("%d requests in second %d, want %v", got, second, test.want)
					}
				}
				assert.True(t, "the loop sleeps between batches", g.wakeUps <= int(3*time.Second/shortestHold))
			})
		})
	}
}

func TestNewLimitsTakeEffectAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newLimitedGuest(dedup.Limits{Bandwidth: 1 << 20}, 4, kindRead, 1<<30)
		assert.Equal(t, "requests that leave a long debt", g.run(time.Second), 1)
		g.budget.set(dedup.Limits{IOPS: 100})
		assert.Equal(t, "tens of requests at the new rate", (g.run(time.Second)+5)/10, 10)
		g.budget.set(dedup.Limits{})
		assert.True(t, "the limit is lifted", g.run(2*longestHold) >= 1e6)
		assert.Equal(t, "the alarm", g.alarm, 0)
	})
}

func TestUrgentRequestsGoAtOnceAndArePaidForLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newLimitedGuest(dedup.Limits{IOPS: 10}, 50, kindWrite, 4096)
		g.run(time.Millisecond)
		g.submit(&call{kind: kindFlush})
		assert.Equal(t, "flushes that pass", len(g.idle), 1)
		g.idle = nil
		g.release(true)
		assert.Equal(t, "requests released", len(g.idle), 50)
		assert.Equal(t, "requests while the debt lasts", g.run(4*time.Second), 0)
	})
}
