package compact

import (
	"container/heap"
	"iter"
	"maps"
	"runtime"
	"slices"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/hints"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// firstZone comes before those of all volumes.
const firstZone = zoneID(1)

// Revision implements hints.Compactor.
func (c *Compactor) Revision(*ledger.Tx) uint64 { return c.zones.revision }

// Backlog implements hints.Compactor.
func (c *Compactor) Backlog() hints.Backlog {
	b := hints.Backlog{Compressing: c.Store.Compresses()}
	c.eachZone(func(_ *ledger.Tx, z *zone) {
		if z.pending {
			b.Zones = append(b.Zones, uint64(z.id))
		}
	})
	c.Ledger.Exclusive(func(*ledger.Tx) {
		if b.Sweep = uint64(c.sweep); c.zones.missed {
			b.Sweep = uint64(firstZone)
		}
	})
	return b
}

// eachZone visits a few in each hold of the lock. It may pass over those that are new.
func (c *Compactor) eachZone(visit func(*ledger.Tx, *zone)) {
	next, stop := iter.Pull(maps.Values(c.zones.byID))
	defer stop()
	for more := true; more; runtime.Gosched() {
		c.Ledger.Exclusive(func(tx *ledger.Tx) {
			for i := 0; i < stepZones && more; i++ {
				var z *zone
				if z, more = next(); more {
					visit(tx, z)
				}
			}
		})
	}
}

func isGone(tx *ledger.Tx, v *volume.Volume) bool {
	return v == nil || v.IsBacking || v.State(tx).Flags&catalog.Dying != 0
}

// NoteRemoved has the zones of a volume forgotten.
func (c *Compactor) NoteRemoved() {
	c.Ledger.Exclusive(func(*ledger.Tx) { c.removed = true })
	c.due.Wake()
}

// forgetRemoved leaves a zone that is noted until it is due.
func (c *Compactor) forgetRemoved() {
	var removed bool
	if c.Ledger.Exclusive(func(*ledger.Tx) { removed, c.removed = c.removed, false }); !removed {
		return
	}
	c.eachZone(func(tx *ledger.Tx, z *zone) {
		if z.queue != nil && isGone(tx, c.Volumes.Get(tx, z.id.volume())) {
			heap.Remove(z.queue, z.place)
			c.zones.forget(z)
		}
	})
	c.Ledger.Exclusive(c.Changed)
}

// Resume implements hints.Compactor. Without a backlog, the background sweeps all volumes
// for what earlier runs left undone.
func (c *Compactor) Resume(b *hints.Backlog) {
	if b == nil {
		b = &hints.Backlog{Sweep: uint64(firstZone)}
	}
	sweep := zoneID(b.Sweep)
	if c.Store.Compresses() && !b.Compressing {
		sweep = firstZone
	}
	var volumes []*volume.Volume
	if sweep != 0 {
		volumes = slices.DeleteFunc(c.Volumes.Visible(), func(v *volume.Volume) bool { return v.ID < sweep.volume() })
	}
	c.Ledger.Exclusive(func(tx *ledger.Tx) { // no guest is served yet
		for _, n := range b.Zones {
			if id := zoneID(n); !isGone(tx, c.Volumes.Get(tx, id.volume())) {
				c.NoteWrite(tx, id.volume(), id.blocks().Lo)
			}
		}
		if len(volumes) > 0 {
			c.sweep = sweep
		}
	})
	if len(volumes) > 0 {
		c.Scheduler.Add("compact all", ColdAfter, func() background.Next { c.sweepAll(volumes, sweep); return background.Never }).Wake()
	}
}

// sweepAll takes volumes in the order of their IDs.
func (c *Compactor) sweepAll(volumes []*volume.Volume, from zoneID) {
	for _, v := range volumes {
		if !c.survives(c.sweepVolume(v, max(from, zoneOf(v.ID, 0)).blocks().Lo)) {
			return
		}
	}
	c.sweptUpTo(0)
}

func (c *Compactor) sweptUpTo(next zoneID) {
	c.Ledger.Exclusive(func(tx *ledger.Tx) {
		c.sweep = next
		c.zones.revision++
		c.Changed(tx)
	})
}

func (c *Compactor) sweepVolume(v *volume.Volume, from core.LBN) error {
	r := &run{Compactor: c, job: c.idleJob()}
	for rest := (core.Span{Lo: from, Hi: core.BlockAfter(v.Current().Size)}); !rest.Empty(); {
		start, err := v.NextPresent(rest)
		if err != nil || start >= rest.Hi {
			return err
		}
		c.sweptUpTo(zoneOf(v.ID, start))
		blocks := c.unchanged(v.ID, start-start%ZoneBlocks)
		if err := r.volume(v, blocks); err != nil {
			return err
		}
		rest.Lo = max(blocks.Hi, blocks.Lo+ZoneBlocks)
	}
	return nil
}

// unchanged returns some zones from one on, up to the first that waits for its own time.
func (c *Compactor) unchanged(v core.VolumeID, from core.LBN) core.Span {
	return ledger.Get(c.Ledger, func(*ledger.Tx) core.Span {
		r := core.Span{Lo: from, Hi: from}
		for r.Hi < from+stepZones*ZoneBlocks && !c.zones.changing(zoneOf(v, r.Hi)) {
			r.Hi += ZoneBlocks
		}
		return r
	})
}
