package virtio

import (
	"fmt"
	"os"
	"runtime/debug"
	"sync/atomic"
	"unsafe"
)

const (
	logPageSize = 4096 // whatever the host's and the guest's are
	logWordBits = 32
	// maxLogBytes is enough for guest addresses of 50 bits.
	maxLogBytes = 32 << 30
)

// A DirtyLog is a bitmap, shared with the front end, with a bit for each page of
// guest addresses. While a VM migrates, the front end clears bits and then copies
// their pages. So a page is marked after it is written, or the copy could miss
// the write for good. Any number of queues may share a log.
type DirtyLog struct{ mapping *mapping }

// MapDirtyLog maps a log of size bytes. It does not keep the file.
func MapDirtyLog(f *os.File, offset, size uint64) (*DirtyLog, error) {
	if size == 0 || size > maxLogBytes || offset%(logWordBits/8) != 0 {
		return nil, fmt.Errorf("a dirty log of %d bytes at offset %d is empty, misaligned or over %d GiB", size, offset, maxLogBytes>>30)
	}
	m, err := mapFile(f, offset, size, forRecords)
	if err != nil {
		return nil, fmt.Errorf("map the dirty log: %w", err)
	}
	return &DirtyLog{m}, nil
}

// Close unmaps the log, which no queue may be using.
func (l *DirtyLog) Close() { l.mapping.release() }

// end returns the first address that has no bit.
func (l *DirtyLog) end() GPA { return GPA(len(l.mapping.data)) * 8 * logPageSize }

// check fails unless every page that a queue could write has a bit.
func (l *DirtyLog) check(m *Memory, used GPA, usedBytes int) error {
	covers := func(at GPA, n int) bool { return at < l.end() && GPA(n) <= l.end()-at }
	enough := covers(used, usedBytes)
	for _, r := range m.regions {
		enough = enough && covers(r.start, len(r.data))
	}
	if !enough {
		return fmt.Errorf("the dirty log is too small: it ends at address %#x", l.end())
	}
	return nil
}

// MarkAll marks every page of m.
func (l *DirtyLog) MarkAll(m *Memory) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	for _, r := range m.regions {
		l.mark(r.start, int64(len(r.data)))
	}
	return nil
}

// mark marks the pages of n > 0 bytes. Those without a bit are not memory, and so
// were not written. The caller catches faults.
func (l *DirtyLog) mark(at GPA, n int64) {
	if at >= l.end() {
		return
	}
	words := unsafe.Pointer(&l.mapping.data[0])
	last := (min(at+GPA(n), l.end()) - 1) / logPageSize
	for page := at / logPageSize; page <= last; {
		bit := page % logWordBits
		count := min(logWordBits-bit, last-page+1)
		// A bit that is set is set again: this is also the barrier after the write.
		atomic.OrUint32((*uint32)(unsafe.Add(words, page/logWordBits*4)), uint32(uint64(1)<<count-1)<<bit)
		page += count
	}
}

// logChain marks all that the device was free to write for a chain.
func (q *Queue) logChain(c *Chain) {
	for _, s := range c.Writable.segments {
		q.log.mark(s.address, s.length)
	}
}

// logUsed marks the whole used ring, which is a page or a few.
func (q *Queue) logUsed() {
	if q.log != nil {
		q.log.mark(q.usedInLog, int64(len(q.used)))
	}
}

// ReadUsed returns the index and the entries of a used ring. They are the record
// of the device's last answers, and travel with the guest's memory.
func ReadUsed(m *Memory, used GPA, size uint16) (index, entries []byte, err error) {
	ring := make([]byte, ringEntries+int(size)*usedEntrySize)
	err = m.Read(ring, used)
	return ring[ringIndex:ringEntries], ring[ringEntries:], err
}
