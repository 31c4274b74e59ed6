package quota

// A Demand is how much a write to a hole may take of a pool that is nearly full.
// It is told from the order of a queue's writes and flushes.
type Demand uint8

const (
	// demandBulk is large, or goes on from what was: the kind that fills a pool.
	demandBulk Demand = iota
	// demandSmall may be a filesystem's metadata.
	demandSmall
	// demandLog goes on from a short run that a flush and a commit record have ended,
	// as the log of a filesystem does.
	demandLog
)

const (
	smallRun = 256 << 10
	// maxCommit is the largest commit record: one block in ext4, and a log buffer in XFS.
	// A larger write is a file's, into whose start another's flush has fallen.
	maxCommit = 32 << 10
	// maxLogRun between two flushes shows that it was no log after all.
	maxLogRun = 32 << 20
)

// Writes follows a queue's runs of adjacent writes.
type Writes struct {
	flushes uint32
	recent  [128]writeRun // by a hash of their ends
	logs    [4]writeRun   // the latest first
}

type writeRun struct {
	end, bytes int64
	flushes    uint32 // when it was last continued
}

func (t *Writes) slot(end int64) *writeRun { return &t.recent[uint64(end)*0x9e3779b97f4a7c15>>57] }

// NoteFlush ends the runs so far.
func (t *Writes) NoteFlush() { t.flushes++ }

// Note takes the next write.
func (t *Writes) Note(off, length int64) Demand {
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
		if next.bytes += last.bytes; last.flushes != t.flushes && next.bytes < smallRun && length <= maxCommit {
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
