package ioqueue

import (
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
)

// fewBlocks between flushes mark a writer that waits for each. They are worth writing twice,
// first to the intent log. On a disk that seeks, so is as much as takes the time of a seek.
const fewBlocks = 32

// recordBlocks are logged after any flush: a filesystem follows a large one with a small
// commit record, and flushes again.
const recordBlocks = 4

// flushHistory tells how a queue's user flushes.
type flushHistory struct {
	flushed         bool
	before, current int64 // new blocks between the last two flushes, and since
}

func (h *flushHistory) noteFlush() { *h = flushHistory{flushed: true, before: h.current} }

// noteBlock counts one of a request of some bytes, and reports whether to log it.
func (h *flushHistory) noteBlock(bytes int64, seeks bool) bool {
	few := int64(fewBlocks)
	if seeks {
		few = blockstore.SeekBlocks
	}
	if h.current++; h.before > few {
		few = recordBlocks
	}
	return h.flushed && max(h.current, bytes/core.BlockSize) <= few
}

// logPlaced writes the slots that are for the intent log, and reports whether there were any.
func (q *Queue) logPlaced() bool {
	for _, s := range q.logging {
		q.disk.Log(&s.IO)
	}
	logged := len(q.logging) > 0
	q.logging = q.logging[:0]
	return logged
}
