package vhostuser

import "time"

// More loops can be slower than few, when they wait for each other or take the
// guest's core. So one that is added stays only if requests then come faster.
const (
	// After a trial in vain, the wait for the next doubles within these bounds.
	firstBar = 5 * time.Second
	lastBar  = 160 * time.Second
	// tenure is when a loop must prove itself again, since the load may have changed.
	tenure = 30 * time.Second
)

// A trial judges the last loop that was added. Rates are requests a second.
type trial struct {
	peak        int64 // of late, so that one slow period does not set the mark
	mark        int64 // the rate to beat, or zero
	bar         time.Duration
	barred      int // loops
	barredUntil time.Duration
	provenAt    time.Duration
}

// observe is called after each period.
func (t *trial) observe(rate int64) { t.peak = max(rate, t.peak*7/8, 1) }

// decide returns how many loops there should be, of which the loads alone would want so many.
func (t *trial) decide(now time.Duration, rate int64, loops, wanted int) int {
	mark := t.mark
	t.mark = 0
	switch {
	case loops > 1 && mark > 0 && rate*100 < mark*spreading.gain:
		t.bar = min(max(2*t.bar, firstBar), lastBar)
		t.barred, t.barredUntil = loops, now+t.bar
		return loops - 1
	case loops > 1 && mark > 0:
		if t.provenAt = now; loops >= t.barred {
			t.bar = 0
		}
	case loops > 1 && now-t.provenAt > tenure:
		t.peak, t.provenAt = 0, now
		return loops - 1
	}
	if wanted > loops {
		if wanted >= t.barred && now < t.barredUntil {
			return loops
		}
		t.mark = t.peak
	}
	return wanted
}
