package blockstore

import (
	"cmp"
	"slices"
	"sync"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/hostcache"
)

// A window is one large read of the data, into the host cache.
type window struct {
	lo, hi  core.PBN
	owner   core.VolumeID
	volume  *core.Meter // whose read it counts as
	waiting []*IO
	askedBy int // the first of those; the others joined later
	passed  int // over, while it was the oldest that is waited for
}

func (w *window) covers(at core.Location, owner core.VolumeID) bool {
	return w.owner == owner && w.lo <= at.PBN() && at.End() <= w.hi
}

// maxWindows wait at most. Those that nobody waits for may take a quarter.
const maxWindows = 256

// maxStreak is how many windows a volume gets in a row while another waits.
const maxStreak = 4

// windowReader reads windows for all clients, upwards across the disk and round
// again. It makes one request at a time, since two could overtake each other, at
// the price of a seek. It is safe for concurrent use, and depends on no event loop.
type windowReader struct {
	store   *Store
	running sync.WaitGroup
	// buffer lasts, since faulting it in again would cost more than most reads do.
	buffer []byte

	mu      sync.Mutex
	windows []*window
	head    core.PBN // the end of the last one
	reading bool
	served  *core.Meter // by the last streak windows
	streak  int
}

func (r *windowReader) find(at core.Location, owner core.VolumeID) *window {
	for _, w := range r.windows {
		if w.covers(at, owner) {
			return w
		}
	}
	return nil
}

func (r *windowReader) covers(at core.Location, owner core.VolumeID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.find(at, owner) != nil
}

// join has a block wait for a window that covers it, if there is one.
func (r *windowReader) join(b *IO, owner core.VolumeID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := r.find(b.Stored.Location, owner)
	if w != nil {
		w.waiting = append(w.waiting, b)
	}
	return w != nil
}

// trim takes off a window's ends, as far as they are cached or on their way.
func (r *windowReader) trim(w *window, wanted window, owner core.VolumeID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	needless := func(b core.PBN) bool { return r.store.cache.Has(core.At(b), owner) || r.find(core.At(b), owner) != nil }
	for w.lo < wanted.lo && needless(w.lo) {
		w.lo++
	}
	for w.hi > wanted.hi && needless(w.hi-1) {
		w.hi--
	}
}

// add reports false if there are too many.
func (r *windowReader) add(w window, waiting []*IO) bool {
	r.mu.Lock()
	if n := len(r.windows); n == maxWindows || len(waiting) == 0 && n >= maxWindows/4 {
		r.mu.Unlock()
		return false
	}
	w.waiting = slices.Clone(waiting)
	r.windows = append(r.windows, &w)
	idle := !r.reading
	r.reading = true
	r.mu.Unlock()
	if idle {
		r.store.scheduler.Go(&r.running, r.work)
	}
	return true
}

// next returns the nearest window ahead, or nil when the reader should end.
func (r *windowReader) next() *window {
	r.mu.Lock()
	defer r.mu.Unlock()
	best := r.nearest(func(*window) bool { return true })
	if best != nil && best.volume == r.served && r.streak >= maxStreak {
		best = cmp.Or(r.nearest(func(w *window) bool { return w.volume != r.served && len(w.waiting) > 0 }), best)
	}
	// Several volumes could take turns ahead of the head, so the oldest has a limit too.
	if i := slices.IndexFunc(r.windows, func(w *window) bool { return len(w.waiting) > 0 }); i >= 0 {
		if r.windows[i].passed++; r.windows[i].passed > 4*maxStreak {
			best = r.windows[i]
		}
	}
	if best == nil {
		r.reading = false
		return nil
	}
	if r.streak++; best.volume != r.served {
		r.served, r.streak = best.volume, 1
	}
	r.head = best.hi
	return best
}

func (r *windowReader) nearest(eligible func(*window) bool) (best *window) {
	for _, w := range r.windows {
		if eligible(w) && (best == nil || w.lo-r.head < best.lo-r.head) { // those behind wrap round
			best = w
		}
	}
	return best
}

func (r *windowReader) work() {
	for w := r.next(); w != nil; w = r.next() {
		data := r.read(w, r.buffer[:(w.hi-w.lo).Offset()])
		// The cache has the pages before the window is gone, so a miss finds one of them.
		r.mu.Lock()
		r.windows = slices.DeleteFunc(r.windows, func(other *window) bool { return other == w })
		r.mu.Unlock()
		for i, b := range w.waiting {
			r.answer(b, w, data, i < w.askedBy)
		}
	}
}

// read returns nil after an error, which may be of a block that nobody needs.
func (r *windowReader) read(w *window, data []byte) []byte {
	s := r.store
	s.NoteMisses(1)
	w.volume.Add(core.Counters{DiskReads: 1, BlocksReadAhead: int64(w.hi - w.lo)})
	if files.ReadOrZero(s.data, data, w.lo.Offset()) != nil {
		return nil
	}
	for b := w.lo; b < w.hi; b++ {
		if page := core.At(b).In(data, w.lo); !core.IsZero(page) { // those were never written
			s.cache.Insert(hostcache.KeyOf(b, w.owner), page, false)
		}
	}
	return data
}

// A WindowOutcome says what has become of a block that waited for a window.
type WindowOutcome uint8

// The outcomes.
const (
	WindowFailed WindowOutcome = iota
	WindowAsked                // it was read for this block
	WindowJoined               // it was on its way already
)

func (r *windowReader) answer(b *IO, w *window, data []byte, asked bool) {
	s, at := r.store, b.Stored.Location
	if data == nil || !s.decode(b.Data, at.In(data, w.lo), b.Stored.Fingerprint) {
		b.Owner.WindowEnded(WindowFailed)
		return
	}
	s.cache.Hand(at, w.owner, b.use())
	if asked {
		b.Owner.WindowEnded(WindowAsked)
	} else {
		b.Owner.WindowEnded(WindowJoined)
	}
}
