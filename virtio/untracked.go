package virtio

import "encoding/binary"

// A queue without an inflight record keeps the same facts in the available ring.
//
// Invariant: the entries from the used index on name exactly the chains that are
// unanswered, whatever order others have finished in. Otherwise a successor would
// repeat a finished request, whose buffer the driver has reused, and miss another.
//
// The driver never reads those entries, and cannot come round to them. Nor does it
// look at the used ring beyond its index.

func (q *Queue) offered(index uint16) uint16 {
	return binary.LittleEndian.Uint16(q.available[ringEntries+q.slot(index)*availableEntrySize:])
}

func (q *Queue) usedEntry(index uint16) []byte {
	return q.used[ringEntries+q.slot(index)*usedEntrySize:]
}

// swapTo exchanges an outstanding chain's entry with the one at an index.
func (q *Queue) swapTo(index, head uint16) {
	first := q.published + uint16(len(q.pushed))
	for i := range uint16(q.outstanding + 1) {
		at := first + i
		if q.offered(at) != head {
			continue
		}
		if at != index {
			// Between the next two stores the ring lacks head, so finishSwap needs a note of it.
			binary.LittleEndian.PutUint16(q.usedEntry(first+min(i, index-first)), head)
			q.setOffered(at, q.offered(index))
			q.setOffered(index, head)
			q.logUsed()
		}
		return
	}
}

// finishSwap completes a swap that a predecessor died in, which has left one chain
// in the ring twice.
func (q *Queue) finishSwap() {
	end := load16(q.available, ringIndex)
	if end-q.published > q.size {
		return
	}
	indexOf := map[uint16]uint16{}
	for i := q.published; i != end; i++ {
		if first, twice := indexOf[q.offered(i)]; twice {
			q.setOffered(first, binary.LittleEndian.Uint16(q.usedEntry(first)))
			return
		}
		indexOf[q.offered(i)] = i
	}
}
