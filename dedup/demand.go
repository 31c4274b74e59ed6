package dedup

// A demand is how much a write to a hole may take of a pool that is nearly full.
// It is told from the order of a queue's writes and flushes.
type demand uint8

const (
	// demandBulk is large, or goes on from what was: the kind that fills a pool.
	demandBulk demand = iota
	// demandSmall may be a filesystem's metadata.
	demandSmall
	// demandLog goes on from a short run that a flush has ended, as the log of a
	// filesystem does.
	demandLog
)

const (
	smallRun = 256 << 10
	// maxLogRun between two flushes shows that it was no log after all.
	maxLogRun = 32 << 20
)

// writeRuns follows a queue's runs of adjacent writes.
type writeRuns struct {
	flushes uint32
	recent  [128]writeRun // by a hash of their ends
	logs    [4]writeRun   // the latest first
}

type writeRun struct {
	end, bytes int64
	flushes    uint32 // when it was last continued
}

func (t *writeRuns) slot(end int64) *writeRun { return &t.recent[uint64(end)*0x9e3779b97f4a7c15>>57] }

func (t *writeRuns) note(off, length int64) demand {
	next := writeRun{off + length, length, t.flushes}
	for i, log := range t.logs {
		if log.end != off || log.bytes == 0 {
			continue
		}
		if log.flushes == t.flushes {
			next.bytes += log.bytes
		}
		if t.logs[i] = next; next.bytes <= maxLogRun {
			return demandLog
		}
		t.logs[i] = writeRun{}
	}
	if last := *t.slot(off); last.end == off && last.bytes > 0 {
		if next.bytes += last.bytes; last.flushes != t.flushes && next.bytes < smallRun {
			copy(t.logs[1:], t.logs[:])
			t.logs[0] = next
			return demandLog
		}
	}
	if *t.slot(next.end) = next; next.bytes < smallRun {
		return demandSmall
	}
	return demandBulk
}
