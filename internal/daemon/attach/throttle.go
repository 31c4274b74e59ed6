package attach

import (
	"slices"
	"time"
)

const (
	// Requests that were held go on in batches, at least this far apart. The event
	// loop then sleeps through the wait, and does not poll on another guest's core.
	shortestHold = 2 * time.Millisecond
	// A longer wait is looked at again, in case the limits have changed.
	longestHold = 50 * time.Millisecond
)

// A throttle holds one connection's requests back until the budget has room for
// them. They have not reached the pool by then, so they keep nothing from others.
type throttle struct {
	budget *budget
	start  func(*call)
	// wakeAfter has the event loop woken once. Zero calls that off.
	wakeAfter func(time.Duration)

	held []*call // oldest first, and at most blk.MaxInflight
	due  time.Time
}

// submit starts a request, now or in a later call of release.
func (t *throttle) submit(c *call) {
	// A flush covers only writes that have completed, and have paid.
	if len(t.held) == 0 && !t.budget.limited.Load() || c.kind == kindFlush {
		t.start(c)
		return
	}
	if t.held = append(t.held, c); len(t.held) == 1 {
		t.due = time.Time{}
	}
}

// release starts the requests whose time has come, or with urgent all of them.
func (t *throttle) release(urgent bool) {
	if len(t.held) == 0 || !urgent && time.Now().Before(t.due) {
		return
	}
	var wait time.Duration
	started := 0
	for _, c := range t.held {
		if wait = t.budget.spend(c.transfers(), urgent); wait > 0 {
			wait = min(max(wait, shortestHold), longestHold)
			break
		}
		c.endLimitWait()
		t.start(c)
		started++
	}
	t.held = slices.Delete(t.held, 0, started)
	t.countWaits()
	if armed := !t.due.IsZero(); armed || wait > 0 {
		t.due = time.Now().Add(wait)
		t.wakeAfter(wait)
	}
}

// countWaits notes the newest of the requests that are left, which are not counted yet.
func (t *throttle) countWaits() {
	for _, c := range slices.Backward(t.held) {
		if c.limit != nil {
			break
		}
		c.limit = t.budget.binding()
		c.limit.begin()
	}
}

func (c *call) endLimitWait() {
	if c.limit != nil {
		c.limit.end()
		c.limit = nil
	}
}

// abandon returns the requests that are held, which will never start.
func (t *throttle) abandon() (held []*call) {
	held, t.held = t.held, nil
	for _, c := range held {
		c.endLimitWait()
	}
	return held
}
