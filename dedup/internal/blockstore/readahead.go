package blockstore

import (
	"cmp"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// On a disk that seeks, a client's misses are sorted and joined across gaps that
// cost less than a seek. Each group then grows to an aligned window of the disk,
// since blocks that were written together are read together, whichever volume
// asks. Growing is paid for from an allowance, in blocks, which the seeks that
// it saves fill up again. So a load that gains nothing gets next to none.
//
// What is evicted before its use costs the disk twice. So the clients that need the disk
// divide the room that the cache has for read-ahead, and none reads further than its share.
const (
	maxWindow = 512
	minWindow = 16

	firstAllowance = 4 * maxWindow
	maxAllowance   = 8 * maxWindow
	// missAllowance comes with every miss, so that a change of load is noticed.
	missAllowance = 2
)

// readAhead is a client's state for that.
type readAhead struct {
	allowance int
	lastSaved [4]core.PBN // windows that have just earned, plus one
	misses    []*IO
	needed    bool     // in this pass, a block came from the disk or from read-ahead
	readers   int      // that need the disk, this one included
	next      core.PBN // the end of the last block that was looked for
	seen      uint64   // for the readerCount
}

// earn credits the seek that a hit has saved, once for all in a pass that lie together.
// One that follows the block before has saved none, unless another client would have moved
// the head. It only gets back what it has cost.
func (a *readAhead) earn(at core.Location, follows bool) {
	near := at.PBN()/SeekBlocks + 1
	if a.needed = true; follows && a.readers <= 1 {
		a.allowance++
	} else if !slices.Contains(a.lastSaved[:], near) {
		copy(a.lastSaved[1:], a.lastSaved[:])
		a.lastSaved[0] = near
		a.allowance += SeekBlocks
	}
}

// grow extends a window as far as the allowance and some pages of the cache afford.
func (a *readAhead) grow(w *window, room int) {
	if a.allowance += missAllowance; a.allowance < 4*minWindow || room < max(minWindow, 2*int(w.hi-w.lo)) {
		return
	}
	size := core.PBN(1) << (bits.Len(uint(min(a.allowance/4, room, maxWindow))) - 1)
	w.lo, w.hi = max(w.lo&^(size-1), space.FirstBlock), core.CeilDiv(w.hi, size)*size
}

// ReadAheadKind is Kind, but without a host cache no disk is worth reading ahead.
func (s *Store) ReadAheadKind() DiskKind {
	if s.cache == nil {
		return DiskFast
	}
	return s.Kind()
}

// ReadAround takes a miss on a disk that seeks, for PlanWindows.
func (c *Client) ReadAround(b *IO) { c.ahead.misses, c.ahead.needed = append(c.ahead.misses, b), true }

// group returns the window of the first blocks of a sorted list, and their number.
func group[T any](sorted []T, location func(T) core.Location) (w window, n int, gaps bool) {
	w.lo, w.hi = location(sorted[0]).PBN(), location(sorted[0]).End()
	for n = 1; n < len(sorted); n++ {
		at := location(sorted[n])
		if at.PBN() > w.hi+SeekBlocks || at.PBN()/maxWindow != w.lo/maxWindow {
			break
		}
		gaps, w.hi = gaps || at.PBN() > w.hi, max(w.hi, at.End())
	}
	return w, n, gaps
}

func (b *IO) location() core.Location { return b.Stored.Location }

// PlanWindows ends a pass, and hands its misses to the store's reader. If the pass has
// shown that guests do not have the blocks, it returns the pages that Prefetch may fill.
func (c *Client) PlanWindows() (share int) {
	a, r := &c.ahead, &c.store.windows
	if !a.needed || len(a.misses) == 0 && c.store.Kind() != DiskSeeks {
		return 0
	}
	a.readers = c.store.readers.note(&a.seen)
	share = c.store.cache.RoomAhead() / a.readers
	left := share
	misses := slices.DeleteFunc(a.misses, func(b *IO) bool {
		at, follows := b.location(), b.follows // b is the reader's once it has joined
		joined := r.join(b, c.CacheOwner)
		if joined {
			a.earn(at, follows)
		}
		return joined
	})
	slices.SortFunc(misses, func(a, b *IO) int { return cmp.Compare(a.Place, b.Place) })
	for last := core.PBN(0); len(misses) > 0; {
		wanted, n, gaps := group(misses, (*IO).location)
		// A gap that the head passes over anyway is free, also where a window ends.
		if start := max(wanted.lo&^(maxWindow-1), last); last > 0 && wanted.lo > start && wanted.lo <= last+SeekBlocks {
			wanted.lo, gaps = start, true
		}
		if n < len(misses) && misses[n].Place <= wanted.hi+SeekBlocks {
			wanted.hi, gaps = max(wanted.hi, core.CeilDiv(wanted.lo+1, maxWindow)*maxWindow), true
		}
		w := wanted
		a.grow(&w, left)
		r.trim(&w, wanted, c.CacheOwner)
		last = w.hi
		w.owner, w.volume, w.askedBy = c.CacheOwner, c.Meter, n
		left -= max(int(w.hi-w.lo)-n, 0)
		if extra := int(w.hi - w.lo - (wanted.hi - wanted.lo)); (extra > 0 || gaps) && r.add(w, misses[:n]) {
			a.allowance -= extra
		} else {
			for _, b := range misses[:n] {
				b.Owner.SkipWindow()
			}
		}
		misses = misses[n:]
	}
	a.misses, a.allowance, a.lastSaved = a.misses[:0], min(a.allowance, maxAllowance), [len(a.lastSaved)]core.PBN{}
	a.needed = false
	return share
}

// OnHand reports whether a place is in the host cache, or on its way there.
func (s *Store) OnHand(at core.Location, owner core.VolumeID) bool {
	return s.windows.covers(at, owner) || s.cache.Has(at, owner)
}

// Prefetch has some places read into the host cache, as far as there is room in line.
// It takes a Client's Meter and CacheOwner.
func (s *Store) Prefetch(places []core.Location, meter *core.Meter, owner core.VolumeID) {
	places = slices.DeleteFunc(places, func(at core.Location) bool { return at.PBN() == 0 || s.OnHand(at, owner) })
	slices.SortFunc(places, func(a, b core.Location) int { return cmp.Compare(a.Offset(), b.Offset()) })
	for len(places) > 0 {
		w, n, _ := group(places, func(at core.Location) core.Location { return at })
		if w.owner, w.volume = owner, meter; !s.windows.add(w, nil) {
			break
		}
		places = places[n:]
	}
}
