package compact

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// By itself, the compactor goes by zones of a volume. It takes one that has not
// been written for a while and, much sooner, one that a long read has come to.
// Each time a zone is written again after that, the wait doubles, so data that
// keeps changing is soon left alone.
const (
	ZoneBlocks = 4 * SpanBlocks
	maxZones   = 1 << 17 // beyond 2 TiB of recent changes, the rest waits for the next start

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
	written, wanted  bool // since the compactor last looked
	inOrder          bool // as of then
	cold             bool // it is compressed too
	doubled          uint8
	changed, visited time.Time
}

// zone returns nil if there are too many.
func (c *Compactor) zone(_ *ledger.Tx, id zoneID) *zone {
	if c.lastZone != nil && c.lastID == id {
		return c.lastZone
	}
	z := c.zones[id]
	if z == nil && len(c.zones) < maxZones {
		z = &zone{}
		c.zones[id] = z
	}
	c.lastZone, c.lastID = z, id
	return z
}

// NoteWrite implements ioqueue.Observer.
func (c *Compactor) NoteWrite(tx *ledger.Tx, v core.VolumeID, l core.LBN) {
	if z := c.zone(tx, zoneOf(v, l)); z != nil && !z.written {
		z.written = true
		c.due.Wake()
	}
}

// NoteLongRead implements ioqueue.Observer.
func (c *Compactor) NoteLongRead(tx *ledger.Tx, v core.VolumeID, l core.LBN) {
	if z := c.zone(tx, zoneOf(v, l)); z != nil && !z.wanted && (z.written || !z.inOrder) {
		z.wanted = true
		c.due.Wake()
	}
}

// A dueRange is adjacent zones whose time has come.
type dueRange struct {
	volume    *volume.Volume
	blocks    core.Span
	orderOnly bool
}

// takeDue also reports whether other zones will be due.
func (c *Compactor) takeDue(tx *ledger.Tx, now time.Time) (due []dueRange, waiting bool) {
	c.lastZone = nil // it may be deleted
	for id, z := range c.zones {
		v := c.Volumes.Get(tx, id.volume())
		if z.written {
			if z.inOrder {
				z.doubled = min(z.doubled+1, maxDoubled)
			}
			z.written, z.inOrder, z.cold, z.changed = false, false, false, now
		}
		age, blocks := now.Sub(z.changed), id.blocks()
		switch {
		case v == nil || v.IsBacking || z.cold && now.Sub(z.visited) > ColdAfter<<maxDoubled:
			delete(c.zones, id)
		case z.cold:
		case v.State(tx).Hidden():
			waiting = true
		case !z.changed.IsZero() && age >= ColdAfter<<z.doubled:
			z.wanted, z.inOrder, z.cold, z.visited = false, true, true, now
			due = append(due, dueRange{v, blocks, false})
		case z.wanted && age >= QuietAfter<<z.doubled:
			z.wanted, z.inOrder, z.cold, z.visited = false, true, z.changed.IsZero(), now
			due = append(due, dueRange{v, blocks, true})
			waiting = waiting || !z.cold
		default:
			waiting = true
		}
	}
	return due, waiting
}

// joined sorts ranges, and makes one of those that follow each other.
func joined(due []dueRange) (all []dueRange) {
	slices.SortFunc(due, func(a, b dueRange) int {
		return cmp.Or(cmp.Compare(a.volume.ID, b.volume.ID), cmp.Compare(a.blocks.Lo, b.blocks.Lo))
	})
	for _, d := range due {
		if n := len(all) - 1; n >= 0 && all[n].volume == d.volume && all[n].orderOnly == d.orderOnly && all[n].blocks.Hi == d.blocks.Lo {
			all[n].blocks.Hi = d.blocks.Hi
		} else {
			all = append(all, d)
		}
	}
	return all
}

// CompactDue is one run of the background task, as if at a certain time.
func (c *Compactor) CompactDue(now time.Time) background.Next {
	var due []dueRange
	var waiting bool
	c.Ledger.Exclusive(func(tx *ledger.Tx) { due, waiting = c.takeDue(tx, now) })
	if !c.compactRanges(joined(due)...) {
		return background.WhenWoken
	}
	if ledger.Get(c.Ledger, func(tx *ledger.Tx) bool { return gatherDue(tx) && tx.Settled() }) && !c.survives(c.Gather(c.idleJob())) {
		return background.WhenWoken
	}
	return background.AgainIf(waiting || len(due) > 0)
}

// Resume has the background find what earlier runs left undone, which no zone remembers.
func (c *Compactor) Resume() {
	if volumes := ledger.Get(c.Ledger, c.Volumes.Visible); len(volumes) > 0 {
		c.Scheduler.Add("compact all", ColdAfter, func() background.Next { c.compactAll(volumes); return background.Never }).Wake()
	}
}

func (c *Compactor) compactAll(volumes []*volume.Volume) {
	for _, v := range volumes {
		for rest := (core.Span{Hi: core.BlockAfter(v.Current().Size)}); !rest.Empty(); {
			// A zone that is being written has its own time.
			var blocks core.Span
			if ledger.Get(c.Ledger, func(tx *ledger.Tx) error { blocks = c.untouched(tx, v.ID, rest); return v.Exists(tx) }) != nil {
				break
			}
			if rest.Lo = blocks.Hi + ZoneBlocks; !c.compactRanges(dueRange{volume: v, blocks: blocks}) {
				return
			}
		}
	}
}

// untouched returns the start of r, up to the first zone that waits for its time.
func (c *Compactor) untouched(_ *ledger.Tx, v core.VolumeID, r core.Span) core.Span {
	for id, z := range c.zones {
		if first := id.blocks().Lo; id.volume() == v && first >= r.Lo && (z.written || !z.changed.IsZero()) {
			r.Hi = min(r.Hi, first)
		}
	}
	return r
}

// compactRanges reports false if the pool is closing, or has failed.
func (c *Compactor) compactRanges(due ...dueRange) bool {
	job := c.idleJob()
	for _, d := range due {
		if !c.survives((&run{Compactor: c, job: job, orderOnly: d.orderOnly}).volume(d.volume, d.blocks)) {
			return false
		}
	}
	return true
}

// idleJob gives way to guests, except while a user's compaction waits behind it.
func (c *Compactor) idleJob() *background.Job {
	job := c.Scheduler.NewJob(context.Background(), background.Idle, nil)
	job.Urgent = func() bool { return c.waiters.Load() > 0 }
	return job
}

// survives logs how background compaction has ended, and reports whether it may go on.
func (c *Compactor) survives(err error) bool {
	if errors.Is(err, core.ErrClosed) || errors.Is(err, core.ErrReadOnly) {
		return false
	}
	if err != nil && !errors.Is(err, core.ErrNotFound) && !errors.Is(err, core.ErrNoSpace) {
		c.Log.Failure("could not compact part of the pool", err)
	}
	return true
}
