package attach

import (
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup"
)

// burst is how much unused time a guest may make up for. That absorbs a late
// wake-up, and adds at most 5% to any second.
const burst = 50 * time.Millisecond

// A bucket holds what a guest may still use of one rate. A request starts as soon
// as there is no debt, and then pays in full, so one of any size gets its turn.
type bucket struct{ rate, level float64 }

func (b *bucket) fill(elapsed time.Duration) {
	b.level = min(b.level+b.rate*elapsed.Seconds(), b.rate*burst.Seconds())
}

// wait is the time until the debt is paid, or at least an hour.
func (b *bucket) wait() time.Duration {
	if b.level >= 0 {
		return 0
	}
	return time.Duration(min(-b.level/b.rate, time.Hour.Seconds())*float64(time.Second)) + 1
}

func (b *bucket) pay(amount int64) {
	if b.rate > 0 {
		b.level -= float64(amount)
	}
}

// A budget is one volume's limits. It outlasts connections, so that a guest gains
// nothing by making a new one. It is safe for concurrent use.
type budget struct {
	limited atomic.Bool // spares other volumes the lock and the clock

	iopsWaits, bandwidthWaits waitCount

	mu              sync.Mutex
	requests, bytes bucket
	filled          time.Time
}

// set forgives any debt, which was run up at another rate.
func (b *budget) set(l dedup.Limits) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.requests, b.bytes, b.filled = bucket{rate: float64(l.IOPS)}, bucket{rate: float64(l.Bandwidth)}, time.Now()
	b.limited.Store(l != dedup.Limits{})
}

// binding returns the count of the limit that makes a request wait longer.
func (b *budget) binding() *waitCount {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes.wait() > b.requests.wait() || b.requests.rate == 0 {
		return &b.bandwidthWaits
	}
	return &b.iopsWaits
}

// spend pays for a request, or says how long that must wait. One that is urgent
// does not wait, and leaves its debt to those that follow.
func (b *budget) spend(bytes int64, urgent bool) (wait time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	b.requests.fill(now.Sub(b.filled))
	b.bytes.fill(now.Sub(b.filled))
	b.filled = now
	if wait = max(b.requests.wait(), b.bytes.wait()); wait > 0 && !urgent {
		return wait
	}
	b.requests.pay(1)
	b.bytes.pay(bytes)
	return 0
}
