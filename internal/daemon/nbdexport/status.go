package nbdexport

import (
	"context"
	"slices"
	"sync"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/nbd"
)

// A statusWorker answers one connection's requests for block status, one at a time.
// Maps may have to be read, so it does that away from the connection's thread.
type statusWorker struct {
	content *dedup.Volume
	since   []*dedup.Volume // for each context a snapshot, or nil for allocation
	wake    func()

	waiting []*nbd.Request // oldest first; at most nbd.MaxRequests
	cancel  func()         // nil unless the first is being worked on
	answers chan statusAnswer
	running sync.WaitGroup
}

type statusAnswer struct {
	contexts [][]nbd.Extent
	err      error
}

func newStatusWorker(content *dedup.Volume, since []*dedup.Volume, wake func()) *statusWorker {
	return &statusWorker{content: content, since: since, wake: wake, answers: make(chan statusAnswer, 1)}
}

func (w *statusWorker) submit(r *nbd.Request) { w.waiting = append(w.waiting, r) }

// poll reports whether it has answered a request.
func (w *statusWorker) poll() bool {
	if len(w.waiting) == 0 {
		return false
	}
	r := w.waiting[0]
	if w.cancel == nil {
		ctx, cancel := context.WithCancel(context.Background())
		w.cancel = cancel
		w.running.Go(func() {
			w.answers <- w.describe(ctx, dedup.Range{Offset: r.Offset, Length: r.Length}, r.MaxExtents)
			w.wake()
		})
	}
	select {
	case answer := <-w.answers:
		w.cancel()
		if w.waiting, w.cancel = slices.Delete(w.waiting, 0, 1), nil; answer.err != nil {
			fail(r, answer.err)
		} else {
			r.Describe(answer.contexts)
		}
		return true
	default:
		return false
	}
}

func (w *statusWorker) close() {
	if w.cancel != nil {
		w.cancel()
	}
	w.running.Wait()
}

func (w *statusWorker) describe(ctx context.Context, r dedup.Range, most int) (answer statusAnswer) {
	for _, snapshot := range w.since {
		// Allocation is the difference from a volume of holes.
		same, changed := nbd.Hole|nbd.Zero, nbd.Status(0)
		if snapshot != nil {
			same, changed = 0, nbd.Dirty
		}
		changes, end, err := w.content.Differences(ctx, snapshot, r, most)
		if err != nil {
			return statusAnswer{err: err}
		}
		list := extentList{at: r.Offset}
		for _, change := range changes {
			list.extendTo(change.Offset, same)
			list.extendTo(min(change.Offset+change.Length, end), changed)
		}
		list.extendTo(end, same)
		answer.contexts = append(answer.contexts, list.extents[:min(len(list.extents), most)])
	}
	return answer
}

// An extentList grows from an offset on, by less than 4 GiB.
type extentList struct {
	extents []nbd.Extent
	at      int64
}

func (l *extentList) extendTo(end int64, status nbd.Status) {
	if end <= l.at {
		return
	}
	if n := len(l.extents); n == 0 || l.extents[n-1].Status != status {
		l.extents = append(l.extents, nbd.Extent{Status: status})
	}
	l.extents[len(l.extents)-1].Length += uint32(end - l.at)
	l.at = end
}
