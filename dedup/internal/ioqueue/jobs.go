package ioqueue

import (
	"cmp"

	"vhost-dedup/dedup/internal/ledger"
)

// Flushes and unmaps are jobs: they take no slots.

func (q *Queue) startFlush(r *Request) {
	q.flushes.noteFlush()
	q.forecast.noteFlush()
	q.writes.NoteFlush()
	q.slow.flushes.add(r)
}

// flushAlone spares a flush the way to another thread and back, if the queue
// has nothing else to do and the disk is fast. It is what a database waits for.
func (q *Queue) flushAlone() {
	flushes := &q.slow.flushes
	if len(flushes.gathered) == 0 || len(flushes.gathered) != q.outstanding {
		return
	}
	if done, err := q.engine.Ledger.CommitIfQuick(); done {
		for _, r := range flushes.gathered {
			q.endPart(r, err)
		}
		flushes.gathered = flushes.gathered[:0]
	}
}

// runFlushes answers a whole batch with one sync.
func (q *Queue) runFlushes(batch []*Request) {
	err := q.engine.Ledger.Commit()
	for _, r := range batch {
		q.completions.Post(completion{request: r, err: err})
	}
}

func (q *Queue) startUnmap(r *Request) {
	q.expedited.Store(false)
	q.slow.unmaps.add(r)
}

// Expedite says that the caller is waiting for the requests under way. Discards,
// which otherwise rest while other volumes are busy, then run at full speed.
func (q *Queue) Expedite() { q.expedited.Store(true) }

// Hurry is Expedite.
//
// Deprecated: Use Expedite.
func (q *Queue) Hurry() { q.Expedite() }

func (q *Queue) runUnmaps(batch []*Request) {
	for _, r := range batch {
		err := q.volume.Unmap(r.wholeBlocks(), q.pace, func(tx *ledger.Tx) error {
			return cmp.Or(tx.Failure(), q.volume.State(tx).Permit(true, r.end()))
		})
		q.completions.Post(completion{request: r, err: err})
	}
}
