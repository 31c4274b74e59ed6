package compact

import (
	"container/heap"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// By itself, the compactor goes by zones of a volume. It takes one that has not
// been written for a while and, much sooner, one that a long read has come to.
// Each time a zone is written again after that, the wait doubles, so data that
// keeps changing is soon left alone.
const (
	ZoneBlocks = 4 * SpanBlocks
	maxZones   = 1 << 17 // beyond 2 TiB of recent changes, the rest waits for a sweep after the next start

	ColdAfter  = time.Minute
	QuietAfter = 3 * time.Second
	maxDoubled = 10
)

// A zoneID is a volume above a zone's number: one word, which a map finds fastest.
type zoneID uint64

func zoneOf(v core.VolumeID, l core.LBN) zoneID { return zoneID(v)<<32 | zoneID(l/ZoneBlocks) }
func (id zoneID) volume() core.VolumeID         { return core.VolumeID(id >> 32) }

func (id zoneID) blocks() core.Span {
	first := core.LBN(uint32(id)) * ZoneBlocks
	return core.Span{Lo: first, Hi: first + ZoneBlocks}
}

type zone struct {
	id              zoneID
	written, wanted bool // since the compactor last looked
	noted           bool // it is in zoneTable.noted
	inOrder         bool // as of then
	pending         bool // it has been written since it was last compacted in full
	doubled         uint8
	changed         time.Time

	queue *zoneQueue // or nil
	place int        // in that
	due   time.Time
}

// A zoneQueue is a heap by deadline.
type zoneQueue []*zone

func (q *zoneQueue) Len() int           { return len(*q) }
func (q *zoneQueue) Less(i, j int) bool { return (*q)[i].due.Before((*q)[j].due) }

func (q *zoneQueue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].place, s[j].place = i, j
}

func (q *zoneQueue) Push(x any) {
	z := x.(*zone)
	z.queue, z.place, *q = q, len(*q), append(*q, z)
}

func (q *zoneQueue) Pop() any {
	last := len(*q) - 1
	z := (*q)[last]
	z.queue, (*q)[last], *q = nil, nil, (*q)[:last]
	return z
}

func (q *zoneQueue) add(z *zone, due time.Time) {
	z.due = due
	heap.Push(q, z)
}

// take returns the first zone if it is due, or nil.
func (q *zoneQueue) take(now time.Time) *zone {
	if len(*q) == 0 || (*q)[0].due.After(now) {
		return nil
	}
	return heap.Pop(q).(*zone)
}

// zoneTable requires the ledger's lock. No step of it depends on how many zones it has.
//
// Invariant: each zone is noted, or in one queue.
type zoneTable struct {
	byID    map[zoneID]*zone
	noted   []*zone   // guests have used them since the last step
	waiting zoneQueue // for the compactor
	cold    zoneQueue // to be forgotten; until then they remember how often they changed
	last    *zone     // that was found, since its neighbours usually follow a block

	// missed says that a write has found no room here.
	missed bool
	// revision changes with that, and with which zones are pending.
	revision uint64
}

// find adds a zone that is new, and returns nil if too many are waiting.
func (t *zoneTable) find(id zoneID) *zone {
	if t.last != nil && t.last.id == id {
		return t.last
	}
	z := t.byID[id]
	if z == nil && len(t.byID) == maxZones && len(t.cold) > 0 {
		coldest := heap.Pop(&t.cold).(*zone)
		t.missed = t.missed || coldest.pending
		t.forget(coldest)
	}
	if z == nil && len(t.byID) < maxZones {
		z = &zone{id: id}
		t.byID[id] = z
	}
	t.last = z
	return z
}

func (t *zoneTable) forget(z *zone) {
	t.setPending(z, false)
	delete(t.byID, z.id)
	t.last = nil
}

func (t *zoneTable) setPending(z *zone, pending bool) {
	if z.pending != pending {
		z.pending = pending
		t.revision++
	}
}

func (t *zoneTable) note(z *zone) {
	if z.queue != nil {
		heap.Remove(z.queue, z.place)
	}
	if !z.noted {
		z.noted, t.noted = true, append(t.noted, z)
	}
}

// NoteWrite implements ioqueue.Observer.
func (c *Compactor) NoteWrite(_ *ledger.Tx, v core.VolumeID, l core.LBN) {
	switch z := c.zones.find(zoneOf(v, l)); {
	case z == nil && !c.zones.missed:
		c.zones.missed = true
		c.zones.revision++
	case z != nil && !z.written:
		z.written = true
		c.zones.setPending(z, true)
		c.zones.note(z)
		c.due.Wake()
	}
}

// NoteLongRead implements ioqueue.Observer.
func (c *Compactor) NoteLongRead(_ *ledger.Tx, v core.VolumeID, l core.LBN) {
	if z := c.zones.find(zoneOf(v, l)); z != nil && !z.wanted && (z.written || !z.inOrder) {
		z.wanted = true
		c.zones.note(z)
		c.due.Wake()
	}
}

// schedule takes a zone that is noted, or has just been put in order.
func (t *zoneTable) schedule(z *zone, now time.Time) {
	if z.written {
		if z.inOrder {
			z.doubled = min(z.doubled+1, maxDoubled)
		}
		z.written, z.inOrder, z.changed = false, false, now
	}
	wait := ColdAfter
	if z.noted = false; z.wanted {
		wait = QuietAfter
	}
	t.waiting.add(z, z.changed.Add(wait<<z.doubled))
}

// step deals with one zone, and reports whether there was any to. It calls take for
// one whose time has come, unless its volume is hidden.
func (t *zoneTable) step(now time.Time, state func(core.VolumeID) (gone, hidden bool), take func(id zoneID, orderOnly bool)) bool {
	if n := len(t.noted) - 1; n >= 0 {
		z := t.noted[n]
		t.noted[n], t.noted = nil, t.noted[:n]
		t.schedule(z, now)
		return true
	}
	if z := t.cold.take(now); z != nil {
		if z.pending { // the pool was too full
			t.schedule(z, now)
		} else {
			t.forget(z)
		}
		return true
	}
	z := t.waiting.take(now)
	if z == nil {
		return false
	}
	switch gone, hidden := state(z.id.volume()); {
	case gone:
		t.forget(z)
	case hidden:
		t.waiting.add(z, now.Add(ColdAfter))
	default:
		onlyRead := z.changed.IsZero()
		cooled := !onlyRead && now.Sub(z.changed) >= ColdAfter<<z.doubled
		take(z.id, !cooled)
		if z.wanted, z.inOrder = false, true; cooled || onlyRead {
			t.cold.add(z, now.Add(ColdAfter<<maxDoubled))
		} else {
			t.schedule(z, now)
		}
	}
	return true
}

// compacted follows the work on a zone that had cooled.
func (t *zoneTable) compacted(id zoneID) {
	if z := t.byID[id]; z != nil && z.queue == &t.cold {
		t.setPending(z, false)
	}
}

// changing reports whether a zone has been written, and so has its own time.
func (t *zoneTable) changing(id zoneID) bool {
	z := t.byID[id]
	return z != nil && (z.written || !z.changed.IsZero())
}
