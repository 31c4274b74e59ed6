package dedup

// Flushes and unmaps are jobs: they take no slots.

// fewBlocks between flushes mark a writer that waits for each.
const fewBlocks = 32

// flushHistory tells how a queue's user flushes.
type flushHistory struct {
	unflushed int  // new blocks since the last flush
	often     bool // the last flush followed only a few
}

func (h *flushHistory) flushing() bool { return h.often && h.unflushed < fewBlocks }

func (q *Queue) startFlush(r *Request) {
	q.flushes = flushHistory{often: q.flushes.unflushed < fewBlocks}
	q.writes.flushes++
	q.lanes.flushes.add(r)
}

// flushAlone spares a flush the way to another thread and back, if the queue
// has nothing else to do and the disk is fast. It is what a database waits for.
func (q *Queue) flushAlone() {
	lane := &q.lanes.flushes
	if len(lane.gathered) == 0 || len(lane.gathered) != q.outstanding || q.pool.limits.manual != nil {
		return
	}
	if done, err := q.pool.meta.FlushIfQuick(); done {
		for _, r := range lane.gathered {
			q.endPart(r, err)
		}
		lane.gathered = lane.gathered[:0]
	}
}

// runFlushes answers a whole batch with one sync.
func (q *Queue) runFlushes(batch []*Request) {
	err := q.pool.meta.Flush()
	for _, r := range batch {
		q.mail.Post(letter{request: r, err: err})
	}
}

func (q *Queue) startUnmap(r *Request) {
	q.pace.hurried.Store(false)
	q.lanes.unmaps.add(r)
}

// Hurry says that the caller is waiting for the requests under way. Discards,
// which otherwise rest while other volumes are busy, then run at full speed.
func (q *Queue) Hurry() { q.pace.hurried.Store(true) }

func (q *Queue) runUnmaps(batch []*Request) {
	v, m := q.volume, q.pool.meta
	for _, r := range batch {
		err := v.unmap(r.wholeBlocks(), q.pace, func() error {
			if err := m.FailureLocked(); err != nil {
				return err
			}
			return v.state.Permit(true, r.end())
		})
		q.mail.Post(letter{request: r, err: err})
	}
}
