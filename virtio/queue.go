package virtio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"unsafe"
)

// MaxQueueSize is the largest ring that the specification allows.
const MaxQueueSize = 32768

// The split ring (specification 2.7), for a size of n:
//
//	available: flags u16, index u16, n × head u16,             used_event u16
//	used:      flags u16, index u16, n × (head u32, size u32), avail_event u16
const (
	ringFlags   = 0
	ringIndex   = 2
	ringEntries = 4

	availableEntrySize = 2
	usedEntrySize      = 8
	eventSize          = 2

	availableNoInterrupt = 1
	usedNoNotify         = 1
)

// QueueConfig says where a queue lies and where to resume it.
type QueueConfig struct {
	Size                         uint16
	Descriptors, Available, Used GPA
	Features                     Features
	// Next is the available index to fetch first, unless that would pass over chains
	// that are unanswered. An inflight record that has been used before overrides it.
	Next uint16
	// Inflight, if not nil, holds this queue's record at Index.
	Inflight *Inflight
	Index    int
	// AwaitMemory says that the memory table may lack regions that are about
	// to return. The queue then pauses at a chain that reaches outside it.
	AwaitMemory bool
	// Log, if not nil, is told of every page that is written. The used ring
	// counts as lying at UsedInLog.
	Log       *DirtyLog
	UsedInLog GPA
}

// A Queue is the device's side of a split virtqueue, used by one goroutine.
// Devices call Available, Pop, Push, GiveBack and Fail; the rest is for the transport.
//
// The first violation by the driver breaks the queue: it pops and pushes
// nothing more, and Publish reports the cause.
type Queue struct {
	memory                       *Memory
	descriptors, available, used []byte
	availableAt                  GPA
	size                         uint16
	eventIdx                     bool

	next        uint16 // available index of the next chain to pop
	seen        uint16 // the driver's available index, when last read
	published   uint16 // used index that the driver can see
	usedFlags   uint16
	pushed      []uint16 // heads in the used ring beyond published
	fetched     int64
	outstanding int // popped and not yet pushed

	record inflightRecord // nil without inflight tracking
	replay []uint16       // heads that a predecessor left unfinished, oldest first
	popped uint64         // orders the heads in record

	log       *DirtyLog // nil unless the VM migrates
	usedInLog GPA

	awaitMemory bool
	paused      bool
	err         error
}

// NewQueue attaches to a ring, with kicks suppressed. The memory, and any
// inflight area and log, must stay mapped for as long as the queue is used.
func NewQueue(m *Memory, c QueueConfig) (_ *Queue, err error) {
	if c.Size == 0 || c.Size > MaxQueueSize || c.Size&(c.Size-1) != 0 {
		return nil, fmt.Errorf("ring size %d is not a power of two up to %d", c.Size, MaxQueueSize)
	}
	n := int(c.Size)
	q := &Queue{
		memory:      m,
		availableAt: c.Available,
		size:        c.Size,
		eventIdx:    c.Features&FeatureEventIdx != 0,
		next:        c.Next,
		awaitMemory: c.AwaitMemory,
		log:         c.Log,
		usedInLog:   c.UsedInLog,
		pushed:      make([]uint16, 0, n),
	}
	if q.descriptors, err = ringPart(m, c.Descriptors, n*descriptorSize, 1); err != nil {
		return nil, fmt.Errorf("descriptor table: %w", err)
	}
	if q.available, err = ringPart(m, c.Available, ringEntries+n*availableEntrySize+eventSize, 2); err != nil {
		return nil, fmt.Errorf("available ring: %w", err)
	}
	if q.used, err = ringPart(m, c.Used, ringEntries+n*usedEntrySize+eventSize, 4); err != nil {
		return nil, fmt.Errorf("used ring: %w", err)
	}
	if c.Log != nil {
		if err := c.Log.check(m, c.UsedInLog, len(q.used)); err != nil {
			return nil, err
		}
	}
	if c.Inflight != nil {
		if q.record, err = c.Inflight.record(c.Index, c.Size); err != nil {
			return nil, err
		}
	}
	if err := q.resume(); err != nil {
		return nil, err
	}
	q.SuppressKicks()
	return q, nil
}

func ringPart(m *Memory, at GPA, size int, align uintptr) ([]byte, error) {
	p := m.from(at)
	if len(p) < size {
		return nil, fmt.Errorf("%#x: %w", at, ErrUnmapped)
	}
	if uintptr(unsafe.Pointer(&p[0]))%align != 0 {
		return nil, fmt.Errorf("%#x is not aligned to %d bytes", at, align)
	}
	return p[:size], nil
}

func (q *Queue) resume() (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	q.published = load16(q.used, ringIndex)
	// Cloud Hypervisor names the driver's available index, as if all were answered.
	if q.next-q.published <= q.size {
		q.next = q.published
	}
	switch {
	case q.record == nil:
		q.finishSwap()
	case q.record.isFresh():
		q.record.seed(q.published)
	default:
		q.replay, q.popped = q.record.recover(q.published, q.size)
		q.next = q.published + uint16(len(q.replay))
	}
	q.seen = q.next
	return nil
}

// Available reports whether Pop has a chain to return.
func (q *Queue) Available() bool {
	if q.paused || q.err != nil || q.outstanding+len(q.pushed) == int(q.size) {
		return false
	}
	if q.next == q.seen && len(q.replay) == 0 {
		q.readAvailableIndex()
		return q.next != q.seen
	}
	return true
}

func (q *Queue) readAvailableIndex() {
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	index := load16(q.available, ringIndex)
	if index-q.next > q.size {
		q.Fail(fmt.Errorf("available index jumped from %d to %d in a ring of %d", q.next, index, q.size))
		return
	}
	q.seen = index
}

// Pop fetches the next chain into c, and reports whether there was one.
// Every popped chain must be pushed or given back, exactly once.
func (q *Queue) Pop(c *Chain) bool {
	if !q.Available() {
		return false
	}
	if q.err = q.fetch(c); q.err != nil || q.paused {
		return false
	}
	q.outstanding++
	q.fetched++
	return true
}

func (q *Queue) fetch(c *Chain) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	replaying := len(q.replay) > 0
	var head uint16
	if replaying {
		head = q.replay[0]
	} else {
		head = q.offered(q.next)
	}
	err = c.walk(q.memory, q.descriptors, head)
	switch {
	case q.awaitMemory && (errors.Is(err, ErrUnmapped) || err == nil && !c.mapped()):
		q.paused = true
		return nil
	case err != nil:
		return err
	case replaying:
		q.replay = q.replay[1:]
		return nil
	}
	if q.record != nil {
		q.popped++
		q.record.begin(head, q.popped)
	}
	q.next++
	return nil
}

func (q *Queue) slot(index uint16) int { return int(index & (q.size - 1)) }

// Push returns a chain, of whose writable stream the device wrote the given
// number of bytes. The driver sees it after the next Publish.
func (q *Queue) Push(c *Chain, written uint32) {
	q.outstanding--
	if q.err != nil {
		return
	}
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	if q.log != nil {
		q.logChain(c)
	}
	index := q.published + uint16(len(q.pushed))
	binary.LittleEndian.PutUint64(q.usedEntry(index), uint64(c.head)|uint64(written)<<32)
	if q.record != nil {
		q.record.link(c.head)
	} else {
		q.swapTo(index, c.head)
	}
	q.pushed = append(q.pushed, c.head)
}

// Fail breaks the queue, unless it is broken already.
func (q *Queue) Fail(cause error) {
	if q.err == nil {
		q.err = cause
	}
}

// Publish shows the driver all pushed chains, and reports whether it wants an
// interrupt for them. The error is what broke the queue.
func (q *Queue) Publish() (interrupt bool, err error) {
	if len(q.pushed) > 0 {
		interrupt = q.publishBatch()
	}
	return interrupt, q.err
}

func (q *Queue) publishBatch() (interrupt bool) {
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	batch, previous := q.pushed, q.published
	q.pushed = q.pushed[:0]
	q.published += uint16(len(batch))

	// This store is a full barrier: entries before it, the driver's wishes
	// after. Otherwise both sides could go to sleep on stale values.
	q.storeUsedHeader()
	if q.record != nil {
		q.record.finish(batch, q.published)
	}
	if !q.eventIdx {
		return load16(q.available, ringFlags)&availableNoInterrupt == 0
	}
	wanted := load16(q.available, len(q.available)-eventSize)
	return q.published-wanted-1 < q.published-previous
}

func (q *Queue) storeUsedHeader() {
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&q.used[0])), uint32(q.usedFlags)|uint32(q.published)<<16)
	q.logUsed()
}

// Paused reports whether the transport is waiting for the queue to drain.
func (q *Queue) Paused() bool { return q.paused }

// Fetched counts the chains that were popped.
func (q *Queue) Fetched() int64 { return q.fetched }

// Outstanding returns how many chains are popped and not yet pushed.
func (q *Queue) Outstanding() int { return q.outstanding }

// Next returns the available index at which a drained queue would resume.
func (q *Queue) Next() uint16 { return q.next }

// IsBlank reports whether the driver seems never to have written to the ring.
func (q *Queue) IsBlank() (blank bool) {
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	isSet := func(b byte) bool { return b != 0 }
	return !slices.ContainsFunc(q.available, isSet) && !slices.ContainsFunc(q.descriptors, isSet)
}

// load16 atomically loads the 2-aligned value at p[off], by way of the aligned
// word around it, which never crosses a page.
func load16(p []byte, off int) uint16 {
	at := unsafe.Pointer(&p[off])
	skew := uintptr(at) & 2
	return uint16(atomic.LoadUint32((*uint32)(unsafe.Add(at, -int(skew)))) >> (8 * skew))
}
