package core

import (
	"sync"
	"unsafe"
)

// Counters count 4 KiB blocks and disk requests since the pool was opened.
// A request for part of a block counts as a block.
type Counters struct {
	BlocksWritten      int64 // by users, whatever became of them
	BlocksDeduplicated int64 // written blocks that were stored already
	BlocksZero         int64 // written blocks that became holes
	BlocksRead         int64 // by users; those in none of the next five were holes
	BlocksReadDisk     int64
	BlocksReadBorrowed int64 // answered by the queue's Cache
	BlocksReadShared   int64 // answered by a disk read under way for another request
	BlocksReadCached   int64 // answered by the host cache
	BlocksReadRemote   int64 // answered after waiting for a remote
	BlocksReadAhead    int64 // of the device, in reads that went beyond what was asked for
	DiskReads          int64 // requests to the data device, of any size
	DiskWrites         int64
	MetadataMended     int64 // damaged pages that were written again without loss; zero for a volume
}

// counterValues is Counters without the names. Every field must be an int64.
type counterValues [unsafe.Sizeof(Counters{}) / 8]int64

// AddCounters adds more to sum.
func AddCounters(sum *Counters, more Counters) {
	values := (*counterValues)(unsafe.Pointer(sum))
	for i, n := range (*counterValues)(unsafe.Pointer(&more)) {
		values[i] += n
	}
}

// A Meter is one volume's Counters. It is safe for concurrent use.
type Meter struct {
	mu    sync.Mutex
	total Counters
}

// Add counts more.
func (m *Meter) Add(more Counters) {
	m.mu.Lock()
	defer m.mu.Unlock()
	AddCounters(&m.total, more)
}

// Total returns all that was added.
func (m *Meter) Total() Counters {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.total
}
