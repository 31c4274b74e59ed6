package agent

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

// The layout of the record that the eBPF program writes.
const (
	recordPFN    = 0
	recordInode  = 8
	recordIndex  = 16
	recordDevice = 24
	recordOrder  = 28
	recordKind   = 29
	recordSize   = 32
)

const (
	ringSize   = 2 << 20
	slotSize   = unix.BPF_RINGBUF_HDR_SZ + recordSize
	ringEvents = ringSize / slotSize
)

type eventKind uint8

const (
	eventAdd eventKind = iota + 1
	eventDelete
	eventMigrate
)

// event is one firing of a tracepoint, in the kernel's own page size.
type event struct {
	kind  eventKind
	order uint8 // the folio has 2^order pages
	file  hint.FileID
	index uint64 // the page's number in the file; for eventMigrate, how many moved
	pfn   uint64
}

func (e event) extent() hint.Extent { return extentOf(e.file, e.index, e.pfn, e.order) }

func parseEvent(record []byte) event {
	native := binary.NativeEndian
	return event{
		kind:  eventKind(record[recordKind]),
		order: record[recordOrder],
		file:  hint.FileID{Device: native.Uint32(record[recordDevice:]), Inode: native.Uint64(record[recordInode:])},
		index: native.Uint64(record[recordIndex:]),
		pfn:   native.Uint64(record[recordPFN:]),
	}
}

// ring reads an eBPF ring buffer. All CPUs share it, so it keeps the order of
// a frame's removal and reuse with no need for timestamps.
type ring struct {
	consumer, producer *atomic.Uint64 // byte positions that never wrap
	// data is the ring, followed by a mirror of its start for the record that
	// straddles the end.
	data []byte
}

// drain hands every complete event to handle. It also reports whether the ring
// may have been full, and so dropped events, since the previous drain.
func (r *ring) drain(handle func(event)) (events int, lost bool) {
	start := r.consumer.Load()
	at := start
	for end := r.producer.Load(); at < end; at += slotSize {
		slot := r.data[at%ringSize:][:slotSize]
		if (*atomic.Uint32)(unsafe.Pointer(&slot[0])).Load()&unix.BPF_RINGBUF_BUSY_BIT != 0 {
			break
		}
		handle(parseEvent(slot[unix.BPF_RINGBUF_HDR_SZ:]))
		events++
	}
	r.consumer.Store(at)
	// Until that store the kernel measured its room from start.
	return events, r.producer.Load()-start+slotSize >= ringSize
}
