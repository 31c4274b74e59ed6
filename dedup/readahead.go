package dedup

import (
	"cmp"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/space"
)

// On a disk that seeks, a queue's misses are sorted and joined across gaps that
// cost less than a seek. Each group then grows to an aligned window of the disk,
// since blocks that were written together are read together, whichever volume
// asks. Growing is paid for from an allowance, in blocks, which the seeks that
// it saves fill up again. So a load that gains nothing gets next to none.
const (
	maxWindow = 512
	minWindow = 16

	firstAllowance = 4 * maxWindow
	maxAllowance   = 8 * maxWindow
	// missAllowance comes with every miss, so that a change of load is noticed.
	missAllowance = 2
)

// readAhead is a queue's state for that.
type readAhead struct {
	allowance int
	streams   streams
	lastSaved [4]core.PBN // windows that have just earned, plus one
	misses    []*slot
	needed    bool // in this pass, a block came from the disk or from read-ahead
}

// earn credits the seek that a hit has saved, once for all in a pass that lie together.
func (a *readAhead) earn(at core.Location) {
	near := at.PBN()/seekBlocks + 1
	if a.needed = true; !slices.Contains(a.lastSaved[:], near) {
		copy(a.lastSaved[1:], a.lastSaved[:])
		a.lastSaved[0] = near
		a.allowance += seekBlocks
	}
}

// grow extends a window as far as the allowance affords.
func (a *readAhead) grow(w *window) {
	if a.allowance += missAllowance; a.allowance < 4*minWindow {
		return
	}
	size := core.PBN(min(1<<(bits.Len(uint(a.allowance/4))-1), maxWindow))
	w.lo, w.hi = max(w.lo&^(size-1), space.FirstBlock), core.CeilDiv(w.hi, size)*size
}

// owner keeps a private volume's pages in the host cache apart from all others.
func (q *Queue) owner() core.VolumeID {
	if q.private {
		return q.volume.id
	}
	return 0
}

// readCached delivers a slot from the host cache, if it can.
func (q *Queue) readCached(s *slot) bool {
	p, at := q.pool, s.stored.Location
	if p.host == nil || s.unshared {
		return false
	}
	stored := s.data
	if at.Packed() {
		stored = q.staging()
	}
	hit := p.host.Read(at, q.owner(), stored)
	if hit == hostcache.Miss {
		return false
	}
	if !p.meta.Verify(s.data, stored[:at.Length()], s.fingerprint) {
		p.host.Drop(at, q.owner())
		return false
	}
	if hit == hostcache.HitAhead {
		q.ahead.earn(at)
	}
	q.ahead.needed = q.ahead.needed || hit == hostcache.HitLate
	q.deliver(s, &q.counters.BlocksReadCached)
	return true
}

// readAround takes a miss for planWindows, if the disk seeks or may.
func (q *Queue) readAround(s *slot) bool {
	if q.pool.host == nil || s.alone {
		return false
	}
	switch q.pool.diskKind() {
	case diskUnknown:
		q.lanes.probes.add(s)
	case diskSeeks:
		q.ahead.misses, q.ahead.needed = append(q.ahead.misses, s), true
	default:
		return false
	}
	return true
}

// awaitProbe is the lane of slots that came before the disk's kind was known.
func (q *Queue) awaitProbe(batch []*slot) {
	q.pool.probe(batch[0].stored)
	for _, s := range batch {
		s.send(toFetch)
	}
}

// group returns the window of the first blocks of a sorted list, and their number.
func group[T any](sorted []T, location func(T) core.Location) (w window, n int, gaps bool) {
	w.lo, w.hi = location(sorted[0]).PBN(), location(sorted[0]).End()
	for n = 1; n < len(sorted); n++ {
		at := location(sorted[n])
		if at.PBN() > w.hi+seekBlocks || at.PBN()/maxWindow != w.lo/maxWindow {
			break
		}
		gaps, w.hi = gaps || at.PBN() > w.hi, max(w.hi, at.End())
	}
	return w, n, gaps
}

func slotLocation(s *slot) core.Location { return s.stored.Location }

// planWindows hands this pass's misses to the pool's reader. Those that it would
// read no differently go to the disk by themselves, many at a time.
func (q *Queue) planWindows() {
	a, r, owner := &q.ahead, &q.pool.windows, q.owner()
	misses := slices.DeleteFunc(a.misses, func(s *slot) bool {
		at := slotLocation(s) // the slot is the reader's once it has joined
		joined := r.join(s, owner)
		if joined {
			a.earn(at)
		}
		return joined
	})
	slices.SortFunc(misses, func(a, b *slot) int { return cmp.Compare(a.place, b.place) })
	for last := core.PBN(0); len(misses) > 0; {
		wanted, n, gaps := group(misses, slotLocation)
		// A gap that the head passes over anyway is free, also where a window ends.
		if start := max(wanted.lo&^(maxWindow-1), last); last > 0 && wanted.lo > start && wanted.lo <= last+seekBlocks {
			wanted.lo, gaps = start, true
		}
		if n < len(misses) && misses[n].place <= wanted.hi+seekBlocks {
			wanted.hi, gaps = max(wanted.hi, core.CeilDiv(wanted.lo+1, maxWindow)*maxWindow), true
		}
		w := wanted
		a.grow(&w)
		r.trim(&w, wanted, owner)
		last = w.hi
		w.owner, w.volume, w.askedBy = owner, q.volume, n
		if extra := int(w.hi - w.lo - (wanted.hi - wanted.lo)); (extra > 0 || gaps) && r.add(w, misses[:n]) {
			a.allowance -= extra
		} else {
			for _, s := range misses[:n] {
				s.alone = true
				q.readFromDisk(s)
			}
		}
		misses = misses[n:]
	}
	a.misses, a.allowance = a.misses[:0], min(a.allowance, maxAllowance)
}

// followStreams reads along the volume, ahead of each stream, when this pass has
// shown that guests do not have its blocks.
func (q *Queue) followStreams() {
	a := &q.ahead
	a.lastSaved = [len(a.lastSaved)]core.PBN{}
	if !a.needed || q.pool.diskKind() != diskSeeks {
		return
	}
	a.needed = false
	for i := range a.streams.recent {
		if next := a.streams.recent[i].ahead(); !next.Empty() && q.prefetching.Load() < int32(len(a.streams.recent)) {
			q.prefetching.Add(1)
			q.lanes.prefetches.add(prefetchJob{next, q.owner()})
		}
	}
}

type prefetchJob struct {
	blocks core.Span
	owner  core.VolumeID
}

// prefetch is the lane of those reads.
func (q *Queue) prefetch(batch []prefetchJob) {
	p := q.pool
	for _, job := range batch {
		var places []core.Location
		// The read that needs a block reports what is wrong with it.
		_ = q.volume.eachBlock(job.blocks, func(b blocks.Block, _ uint64) { places = append(places, b.Location) })
		places = slices.DeleteFunc(places, func(at core.Location) bool {
			return at.PBN() == 0 || p.host.Has(at, job.owner) || p.windows.covers(at, job.owner)
		})
		slices.SortFunc(places, func(a, b core.Location) int { return cmp.Compare(a.Offset(), b.Offset()) })
		for len(places) > 0 {
			w, n, _ := group(places, func(at core.Location) core.Location { return at })
			if w.owner, w.volume = job.owner, q.volume; !p.windows.add(w, nil) {
				break
			}
			places = places[n:]
		}
		q.prefetching.Add(-1)
	}
}
