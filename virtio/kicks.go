package virtio

import (
	"runtime/debug"
	"sync/atomic"
	"unsafe"
)

// RequestKicks asks the driver to kick for its next chain. A chain may slip in
// unannounced meanwhile, so poll once more before sleeping.
func (q *Queue) RequestKicks() {
	q.readAvailableIndex()
	q.setKicks(0, q.seen)
}

// SuppressKicks tells the driver that the device is polling.
func (q *Queue) SuppressKicks() { q.setKicks(usedNoNotify, q.seen-1) }

func (q *Queue) setKicks(flags, event uint16) {
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	if !q.eventIdx {
		q.usedFlags = flags
		q.storeUsedHeader()
		return
	}
	// Go has no 16-bit atomics. Adding the difference to the enclosing word
	// is a barrier, and leaves the two bytes beyond the ring as they are.
	word := (*uint32)(unsafe.Pointer(&q.used[len(q.used)-eventSize]))
	atomic.AddUint32(word, uint32(event)-atomic.LoadUint32(word)&0xffff)
	q.logUsed()
}
