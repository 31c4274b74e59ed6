package vhostuser

import (
	"time"

	"vhost-dedup/internal/base/backoff"
)

// More loops can be slower than few, when they wait for each other or take the
// guest's core. So one that is added stays only if requests then come faster.
const (
	// After a trial in vain, the wait for the next doubles within these bounds.
	firstRetry = 5 * time.Second
	lastRetry  = 160 * time.Second
	// retrial is when a loop must prove itself again, since the load may have changed.
	retrial = 30 * time.Second
)

// A trial judges the last loop that was added. Rates are requests a second.
type trial struct {
	peak     int64 // of late, so that one slow period does not set the mark
	mark     int64 // the rate to beat, or zero
	retries  backoff.Backoff
	failed   int // the number of loops that was tried in vain
	retryAt  time.Duration
	provenAt time.Duration
}

// observe is called after each period.
func (t *trial) observe(rate int64) { t.peak = max(rate, t.peak*7/8, 1) }

// decide returns how many loops there should be, of which the loads alone would want so many.
func (t *trial) decide(now time.Duration, rate int64, loops, wanted int) int {
	mark := t.mark
	t.mark = 0
	switch {
	case loops > 1 && mark > 0 && rate*100 < mark*spreading.gain:
		t.retries.First, t.retries.Last = firstRetry, lastRetry // so that the zero trial is ready
		t.failed, t.retryAt = loops, now+t.retries.Next()
		return loops - 1
	case loops > 1 && mark > 0:
		if t.provenAt = now; loops >= t.failed {
			t.retries.Reset()
		}
	case loops > 1 && now-t.provenAt > retrial:
		t.peak, t.provenAt = 0, now
		return loops - 1
	}
	if wanted > loops {
		if wanted >= t.failed && now < t.retryAt {
			return loops
		}
		t.mark = t.peak
	}
	return wanted
}
