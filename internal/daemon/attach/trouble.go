package attach

import (
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/advice"
)

// Waits count the requests that one thing has held up.
type Waits struct{ Now, Total int64 }

// Trouble is what has failed or held up a volume's requests.
type Trouble struct {
	Failures    [CauseCount]int64
	LastFailure error
	LastFailed  time.Time

	IOPS, Bandwidth, Room Waits
}

// A waitCount is Waits, and safe for concurrent use.
type waitCount struct{ now, total atomic.Int64 }

// begin returns how many wait now.
func (w *waitCount) begin() int64 {
	w.total.Add(1)
	return w.now.Add(1)
}

func (w *waitCount) end() int64 { return w.now.Add(-1) }

func (w *waitCount) load() Waits { return Waits{w.now.Load(), w.total.Load()} }

// Trouble returns the current figures.
func (v *Volume) Trouble() Trouble {
	m := &v.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	return Trouble{
		Failures: m.failures, LastFailure: m.lastFailure, LastFailed: m.lastFailed,
		IOPS: v.budget.iopsWaits.load(), Bandwidth: v.budget.bandwidthWaits.load(), Room: m.roomWaits.load(),
	}
}

func (v *Volume) inheritTrouble(t Trouble) {
	v.meter.failures, v.meter.lastFailure, v.meter.lastFailed = t.Failures, t.LastFailure, t.LastFailed
	v.budget.iopsWaits.total.Store(t.IOPS.Total)
	v.budget.bandwidthWaits.total.Store(t.Bandwidth.Total)
	v.meter.roomWaits.total.Store(t.Room.Total)
}

func (v *Volume) noteLackOfRoom(err error) {
	if v.meter.roomWaits.begin() == 1 {
		v.log.Warn("the volume's writes wait until the pool has room", zap.Error(advice.Explain(err)))
	}
}

func (v *Volume) noteEndOfLack() {
	if v.meter.roomWaits.end() == 0 {
		v.log.Info("none of the volume's writes waits for room now")
	}
}
