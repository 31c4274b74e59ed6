package virtio

import (
	"encoding/binary"
	"runtime/debug"
	"slices"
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
	q.putBack(c.head)
}

// Pause makes the queue look empty from now on, so that it drains. Chains of a
// predecessor that are yet to be replayed go back to the ring, since Next counts
// them as fetched.
func (q *Queue) Pause() {
	for _, head := range slices.Backward(q.replay) {
		q.putBack(head)
	}
	q.paused, q.replay = true, nil
}

func (q *Queue) putBack(head uint16) {
	if q.err != nil {
		return
	}
	defer catchFault(debug.SetPanicOnFault(true), &q.err)
	if q.next--; q.record == nil {
		q.swapTo(q.next, head)
		return
	}
	q.setOffered(q.next, head)
	// A successor counts the marks to find the next entry, so this comes second.
	q.record.cancel(head)
}

func (q *Queue) setOffered(index, head uint16) {
	entry := ringEntries + q.slot(index)*availableEntrySize
	binary.LittleEndian.PutUint16(q.available[entry:], head)
	if q.log != nil {
		q.log.mark(q.availableAt+GPA(entry), availableEntrySize)
	}
}
