package attach

import (
	"slices"
	"time"

	"vhost-dedup/dedup"
)

// Room can come from anywhere: a trim, a deletion, the compactor, or another program on the
// host. So a request that waits for it is simply tried again. A few at a time suffice to
// notice, and they take turns, since a small write may fit where a large one does not.
const (
	roomInterval = 100 * time.Millisecond
	roomProbes   = 8
)

// A roomWait is one queue's requests that have found the pool full. They hold nothing of
// the pool's, and the queue's other requests go on.
type roomWait struct {
	calls []*call // the next to be tried first; the queue's caller bounds their number
	due   time.Time
	found bool // one has succeeded since the last try
}

// awaitRoom reports whether a call that has ended will be tried again, and otherwise returns its outcome.
func (q *Queue) awaitRoom(c *call, err error) (waits bool, outcome error) {
	if err == nil || !q.waitsForRoom || c.kind == kindRead || CauseOf(err) != PoolFull {
		q.room.found = q.room.found || err == nil
		return false, err
	}
	if q.closed || c.epoch != q.epoch {
		return false, dedup.ErrInterrupted
	}
	if !c.lacksRoom {
		c.lacksRoom, c.work.Again = true, true
		q.client.volume.noteLackOfRoom(err)
	}
	if q.room.calls = append(q.room.calls, c); q.room.due.IsZero() {
		q.room.due, q.room.found = time.Now().Add(roomInterval), false
		q.alarms.set(roomAlarm, roomInterval)
	}
	return true, nil
}

func (q *Queue) retryForRoom() {
	w := &q.room
	if w.due.IsZero() || time.Now().Before(w.due) {
		return
	}
	n := min(len(w.calls), roomProbes)
	if w.found {
		n = len(w.calls)
	}
	tried := slices.Clone(w.calls[:n])
	if w.calls, w.found = slices.Delete(w.calls, 0, n), false; n == 0 {
		w.due = time.Time{}
		q.alarms.set(roomAlarm, 0)
		return
	}
	w.due = time.Now().Add(roomInterval)
	q.alarms.set(roomAlarm, roomInterval)
	for _, c := range tried {
		q.start(c)
	}
}

// interruptWaitsForRoom also ends those of the requests under way that come to wait.
func (q *Queue) interruptWaitsForRoom() {
	calls := q.room.calls
	q.epoch, q.room.calls = q.epoch+1, nil
	for _, c := range calls {
		c.Done(dedup.ErrInterrupted)
	}
}
