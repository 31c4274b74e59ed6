package compact

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// A dueRange is adjacent zones whose time has come.
type dueRange struct {
	volume    *volume.Volume
	blocks    core.Span
	orderOnly bool
}

// stepZones share one hold of the ledger's lock.
const stepZones = 256

// takeDue also returns when the next zone will be due.
func (c *Compactor) takeDue(now time.Time) (due []dueRange, next background.Next) {
	// Guests may note zones as fast as they are taken, and each such wakes the task again.
	for more, steps := true, 0; more && steps < 2*maxZones; steps += stepZones {
		c.Ledger.Exclusive(func(tx *ledger.Tx) {
			var v *volume.Volume
			state := func(id core.VolumeID) (gone, hidden bool) {
				v = c.Volumes.Get(tx, id)
				return isGone(tx, v), v != nil && v.State(tx).Hidden()
			}
			take := func(id zoneID, orderOnly bool) { due = append(due, dueRange{v, id.blocks(), orderOnly}) }
			for i := 0; i < stepZones && more; i++ {
				more = c.zones.step(now, state, take)
			}
			if next = background.AgainIf(more); !more && len(c.zones.waiting) > 0 {
				next = background.Next(c.zones.waiting[0].due.Sub(now))
			}
		})
		runtime.Gosched() // a guest may be waiting for the lock
	}
	return due, next
}

// joined sorts ranges, and makes one of up to stepZones that follow each other.
func joined(due []dueRange) (all []dueRange) {
	slices.SortFunc(due, func(a, b dueRange) int {
		return cmp.Or(cmp.Compare(a.volume.ID, b.volume.ID), cmp.Compare(a.blocks.Lo, b.blocks.Lo))
	})
	for _, d := range due {
		if n := len(all) - 1; n >= 0 && all[n].volume == d.volume && all[n].orderOnly == d.orderOnly && all[n].blocks.Hi == d.blocks.Lo &&
			d.blocks.Lo-all[n].blocks.Lo < stepZones*ZoneBlocks {
			all[n].blocks.Hi = d.blocks.Hi
		} else {
			all = append(all, d)
		}
	}
	return all
}

// CompactDue is one run of the background task, as if at a certain time.
func (c *Compactor) CompactDue(now time.Time) background.Next {
	due, next := c.takeDue(now)
	c.forgetRemoved()
	if !c.compactRanges(joined(due)...) {
		return background.WhenWoken
	}
	if ledger.Get(c.Ledger, func(tx *ledger.Tx) bool { return gatherDue(tx) && tx.Settled() }) {
		return background.AgainIf(c.survives(c.Gather(c.idleJob())))
	}
	if len(due) > 0 {
		return 0
	}
	return next
}

// compactRanges reports false if the pool is closing, or has failed.
func (c *Compactor) compactRanges(due ...dueRange) bool {
	job := c.idleJob()
	for _, d := range due {
		r := &run{Compactor: c, job: job, orderOnly: d.orderOnly}
		err := r.volume(d.volume, d.blocks)
		if !c.survives(err) {
			return false
		}
		if !d.orderOnly && !errors.Is(err, core.ErrNoSpace) {
			c.Ledger.Exclusive(func(tx *ledger.Tx) {
				for l := d.blocks.Lo; l < d.blocks.Hi; l += ZoneBlocks {
					c.zones.compacted(zoneOf(d.volume.ID, l))
				}
				c.Changed(tx)
			})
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
