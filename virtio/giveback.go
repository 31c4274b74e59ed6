package virtio

import (
	"encoding/binary"
	"runtime/debug"
)

// GiveBack undoes the Pop of a chain, which is then the next to be fetched: by this
// queue, by a successor, or where the VM has migrated to. The driver sees nothing.
//
// An inflight area would not do, since it stays behind when a VM is saved. So the
// head goes into the last entry of the available ring that was consumed. That is the
// driver's ring, but a driver never reads its entries, and cannot come round to
// this one while the chain is outstanding.
func (q *Queue) GiveBack(c *Chain) {
	q.outstanding--
	if q.err != nil {
		return
	}
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	entry := ringEntries + q.slot(q.next-1)*availableEntrySize
	binary.LittleEndian.PutUint16(q.available[entry:], c.head)
	if q.log != nil {
		q.log.mark(q.availableAt+GPA(entry), availableEntrySize)
	}
	// A successor counts the marks to find the next entry, so this comes second.
	if q.record != nil {
		q.record.cancel(c.head)
	}
	q.next--
}
