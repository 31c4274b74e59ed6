package attach

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/histogram"
)

// kind groups operations for the statistics.
type kind uint8

const (
	kindRead kind = iota
	kindWrite
	kindFlush
	kindDiscard // and write-zeroes
	kindCount
)

var kinds = [...]kind{
	dedup.OpRead: kindRead, dedup.OpWrite: kindWrite, dedup.OpFlush: kindFlush, dedup.OpDiscard: kindDiscard, dedup.OpWriteZeroes: kindDiscard,
}

// OpStats describe the completed requests of one kind.
type OpStats struct {
	Bytes   int64
	Latency histogram.Histogram
}

func (o *OpStats) snapshot() OpStats { return OpStats{o.Bytes, o.Latency.Snapshot()} }

// Stats are the totals of all clients' requests.
type Stats struct {
	Reads, Writes, Flushes, Discards OpStats
	Errors                           int64
}

// A meter counts what passes through a volume's queues.
type meter struct {
	queues    atomic.Int32 // that are open
	roomWaits waitCount

	mu          sync.Mutex
	ops         [kindCount]OpStats
	failures    [CauseCount]int64
	lastFailure error
	lastFailed  time.Time
	// interrupted counts the changes that were, and so may have taken effect in part.
	interrupted int64
}

// record takes calls that have ended, with now on the clock of their arrival.
func (m *meter) record(calls []*call, now time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range calls {
		if c.err != nil && errors.Is(c.err, dedup.ErrInterrupted) { // it will be submitted again
			if c.kind != kindRead {
				m.interrupted++
			}
			continue
		}
		op := &m.ops[c.kind]
		op.Latency.Record(now - c.arrival)
		if c.err != nil {
			m.failures[CauseOf(c.err)]++
			m.lastFailure, m.lastFailed = c.err, time.Now()
		} else {
			op.Bytes += c.work.Length
		}
	}
}

// changes counts the requests that may have changed the volume, and the bytes written.
func (m *meter) changes() (requests, bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.interrupted + m.ops[kindWrite].Latency.Count() + m.ops[kindDiscard].Latency.Count(), m.ops[kindWrite].Bytes
}

// Stats returns the current totals.
func (v *Volume) Stats() Stats {
	m := &v.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	var failed int64
	for _, n := range m.failures {
		failed += n
	}
	return Stats{m.ops[kindRead].snapshot(), m.ops[kindWrite].snapshot(), m.ops[kindFlush].snapshot(), m.ops[kindDiscard].snapshot(), failed}
}

// InheritStats takes on the totals that the volume had under its former name.
func (v *Volume) InheritStats(former *Volume) {
	s, trouble, m := former.Stats(), former.Trouble(), &v.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ops = [kindCount]OpStats{s.Reads, s.Writes, s.Flushes, s.Discards}
	v.inheritTrouble(trouble)
}
