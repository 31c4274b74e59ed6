package ioqueue

// A database writes, waits for that, and flushes. Once a queue has seen enough of it, it commits
// as soon as the writes have completed. The way to the guest and back then overlaps the sync, and the
// flush finds nothing left to do. A wrong guess costs one quick commit.

// trustedFlushes in a row must have come when they were expected.
const trustedFlushes = 4

// A flushForecast expects a flush after as many writes as came before the last but one.
// That also fits a filesystem, which flushes its data and its commit record in turn.
type flushForecast struct {
	writes         int // since the last flush
	last, expected int // writes before the last flush, and before the one before
	right          int // forecasts in a row, up to trustedFlushes
	due            bool
}

func (f *flushForecast) noteWrite() {
	f.writes++
	f.due = f.writes == f.expected && f.right == trustedFlushes
}

func (f *flushForecast) noteFlush() {
	right := 0
	if f.writes == f.expected {
		right = min(f.right+1, trustedFlushes)
	}
	*f = flushForecast{last: f.writes, expected: f.last, right: right}
}

// commitEarly is for a queue with nothing under way, and reports whether it did anything.
func (q *Queue) commitEarly() bool {
	if !q.forecast.due {
		return false
	}
	q.forecast.due = false
	// A failed commit leaves the changes uncommitted or the pool failed, so the flush reports it.
	done, _ := q.engine.Ledger.CommitIfQuick()
	return done
}
