package blockstore

import "sync"

// A readerCount tells how many clients have lately needed the disk, and so divide the
// room for read-ahead. Its periods are measured in reads of the disk, so that a client is not
// forgotten while it waits behind all others. It is safe for concurrent use.
type readerCount struct {
	mu        sync.Mutex
	period    uint64
	reads     int // in this period
	now, last int // readers in this period and the one before
}

// A period has this many reads of the disk, or so many for each reader.
const minPeriod, periodPerReader = 64, 4

// note counts a client, which keeps seen for this, and returns the number of all.
func (r *readerCount) note(seen *uint64) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reads >= max(minPeriod, periodPerReader*max(r.now, r.last)) {
		r.period, r.reads, r.now, r.last = r.period+1, 0, 0, r.now
	}
	if *seen != r.period+1 {
		*seen = r.period + 1
		r.now++
	}
	return max(r.now, r.last)
}

func (r *readerCount) noteRead() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.reads++
}
