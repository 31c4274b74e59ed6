// Package compact rewrites blocks in the order of a volume, and compresses them on
// the way. A block is verified before it moves, and its old place is reused only
// once the move is durable, like that of any block that is freed.
package compact

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/budget"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/volume"
)

// Parts are what a compactor works with.
type Parts struct {
	Ledger    *ledger.Ledger
	Store     *blockstore.Store
	Volumes   *volume.Set
	Quota     *quota.Quota
	Budget    *budget.Budget
	Scheduler *background.Scheduler
	Log       core.Log
	// Changed follows a change to the backlog that no write has caused.
	Changed func(*ledger.Tx)
}

// Compactor is one pool's. It is safe for concurrent use.
type Compactor struct {
	Parts
	// MaxSparse extents are considered at a time. Tests lower it.
	MaxSparse int

	due           *background.Task
	turn          sync.Mutex   // held for one batch
	waiters       atomic.Int32 // calls of Compact, for which the background stops giving way
	blocks, bytes atomic.Int64

	// These require the ledger's lock.
	cursor  space.Cursor // retired, where the last batch ended
	zones   zoneTable
	sweep   zoneID // from which all zones are yet to be looked at, or zero
	removed bool   // a volume has been, since its zones were last forgotten
}

// New returns a compactor that waits to hear of writes and long reads.
func New(p Parts) *Compactor {
	c := &Compactor{Parts: p, MaxSparse: maxSparse, zones: zoneTable{byID: map[zoneID]*zone{}}}
	c.due = p.Scheduler.Add("compact", ledger.Tick, func() background.Next { return c.CompactDue(time.Now()) })
	return c
}

// Totals returns the blocks moved and the bytes written since New.
func (c *Compactor) Totals() (blocks, bytes int64) { return c.blocks.Load(), c.bytes.Load() }

// Report is what Compact did.
type Report struct {
	Blocks       int64 // that were moved
	BytesWritten int64
	// StoredBefore and StoredAfter are Stats.StoredBytes.
	StoredBefore, StoredAfter int64
}

// Compact is dedup.Pool.Compact.
func (c *Compactor) Compact(ctx context.Context, name string, progress background.Progress) (Report, error) {
	r := &run{Compactor: c, job: c.Scheduler.NewJob(ctx, background.Foreground, progress), thorough: true}
	var volumes []*volume.Volume
	if name == "" {
		volumes = c.Volumes.Visible()
	}
	err := ledger.Get(c.Ledger, func(tx *ledger.Tx) (err error) {
		if name != "" {
			volumes = make([]*volume.Volume, 1)
			volumes[0], err = c.Volumes.Named(tx, name)
		}
		return errors.Join(err, tx.Failure())
	})
	if err != nil {
		return Report{}, err
	}
	for _, v := range volumes {
		r.job.Total += v.Current().Root.Mapped
	}
	c.waiters.Add(1)
	defer c.waiters.Add(-1)
	r.report.StoredBefore = ledger.Get(c.Ledger, storedBytes)
	for _, v := range volumes {
		if err = r.volume(v, core.Span{Hi: core.BlockAfter(v.Current().Size)}); name == "" && errors.Is(err, core.ErrNotFound) {
			err = nil
		}
		if err != nil {
			break
		}
	}
	if name == "" && (err == nil || errors.Is(err, core.ErrNoSpace)) {
		err = cmp.Or(r.gather(), err)
	}
	if err == nil && r.halfEmpty >= minGathered && c.lacksExtents(minGathered-1) {
		err = core.ErrHostFull
	}
	if err = cmp.Or(c.Ledger.Settle(), err); err == nil || errors.Is(err, core.ErrNoSpace) {
		c.Ledger.GiveBack(true, func() bool { return r.job.Proceed() == nil })
	}
	if err == nil {
		r.job.Finish()
	} else if errors.Is(err, core.ErrNoSpace) {
		err = fmt.Errorf("there is too little room to finish compacting: %w", err)
	}
	r.report.StoredAfter = ledger.Get(c.Ledger, storedBytes)
	return r.report, err
}

func storedBytes(tx *ledger.Tx) int64 { return tx.Space.Used() * core.BlockSize }

// A run is one piece of the compactor's work.
type run struct {
	*Compactor
	job    *background.Job
	report Report
	// thorough also compresses a few stray blocks; orderOnly compresses only what moves anyway.
	thorough, orderOnly bool
	// small keeps to the least batches, since a larger one was in the way.
	small bool
	// halfEmpty counts the extents that gather has left so.
	halfEmpty int
}

// volume compacts a part of a volume, a batch at a time.
func (r *run) volume(v *volume.Volume, rest core.Span) error {
	for !rest.Empty() {
		var next core.LBN
		switch err := r.withBatch(func(b *batch) (err error) { next, err = r.fill(b, v, rest); return err }); {
		case err == nil:
			rest.Lo = next
		case !r.retries(err):
			return err
		}
	}
	return nil
}

// fill adds spans to a batch until it is full, and returns where it stopped.
func (r *run) fill(b *batch, v *volume.Volume, rest core.Span) (core.LBN, error) {
	mark := r.Store.CompactFlags()
	for !rest.Empty() && (len(b.moves) == 0 || len(b.index)+SpanBlocks <= b.limit) {
		start, err := v.NextPresent(rest)
		if err != nil || start >= rest.Hi {
			return rest.Hi, err
		}
		part := core.Span{Lo: max(start-start%SpanBlocks, rest.Lo), Hi: min(start-start%SpanBlocks+SpanBlocks, rest.Hi)}
		s, err := r.analyse(v, part)
		if err != nil && !errors.Is(err, core.ErrDamaged) { // the rest is worth doing, and reads report damage
			return rest.Lo, err
		}
		had := len(b.moves)
		// Blocks that compress are worth taking their neighbours along, if they are many.
		switch many := len(s.untried) >= len(s.movable)/4; {
		case s.scattered():
			b.add(move{blocks: s.movable, mark: mark})
		case r.orderOnly || len(s.untried) == 0 || !r.thorough && len(s.untried) < blockstore.PackBlocks/4:
		case many:
			b.add(move{blocks: s.movable, ifSmaller: true, mark: mark})
		default:
			b.add(move{blocks: s.untried, ifSmaller: true, mark: mark})
		}
		rest.Lo = part.Hi
		if r.job.Count(int64(s.blocks)); len(b.moves) == 0 {
			return rest.Lo, r.job.Proceed() // others may have a turn
		}
		// Spans with nothing to move do not fill the batch, and there may be millions.
		if len(b.moves) == had {
			if err := r.job.Proceed(); err != nil {
				return rest.Lo, err
			}
		}
	}
	return rest.Lo, nil
}
