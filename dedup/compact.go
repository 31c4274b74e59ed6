package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// The compactor rewrites blocks in the order of a volume, and compresses them on
// the way. A block is verified before it moves, and its old place is reused only
// once the move is durable, like that of any block that is freed.
type compactor struct {
	turn          sync.Mutex   // held for one batch
	waiters       atomic.Int32 // calls of Compact, for which the background stops giving way
	blocks, bytes atomic.Int64

	// These require the pool's lock.
	cursor space.Cursor // retired, where the last batch ended
	zones  map[zoneID]*zone
	// The last zone found, since its neighbours usually follow a block.
	lastZone *zone
	lastID   zoneID
}

// CompactReport is what Compact did.
type CompactReport struct {
	Blocks       int64 // that were moved
	BytesWritten int64
	// StoredBefore and StoredAfter are Stats.StoredBytes.
	StoredBefore, StoredAfter int64
}

// Compact does at once what the pool does by itself in time: it lays a volume
// out in order and, if Options.Compress is set, compresses it. With an empty
// name it takes every volume, and then empties the half-used parts of the data.
// Progress may be nil. What is done stays done if ctx ends, or if it fails with
// ErrNoSpace for lack of room to move blocks to.
func (p *Pool) Compact(ctx context.Context, name string, progress func(done, total int64)) (report CompactReport, err error) {
	if err := p.enter(); err != nil {
		return report, err
	}
	defer p.users.Done()
	volumes, total, err := p.toCompact(name)
	if err != nil {
		return report, err
	}
	p.compactor.waiters.Add(1)
	defer p.compactor.waiters.Add(-1)
	report.StoredBefore = p.storedBytes()
	job := p.newLongJob(ctx, progress)
	job.total = total
	c := &compaction{pool: p, report: &report, thorough: true, yield: job.ended, advance: job.count}
	for _, v := range volumes {
		if err = c.volume(v, core.Span{Hi: firstWhole(v.Info().Size)}); name == "" && errors.Is(err, ErrNotFound) {
			err = nil
		}
		if err != nil {
			break
		}
	}
	if name == "" && (err == nil || errors.Is(err, ErrNoSpace)) {
		err = cmp.Or(c.gather(), err)
	}
	if err == nil && c.halfEmpty >= minGathered && p.lacksExtents(minGathered-1) {
		err = errHostFull
	}
	if err = cmp.Or(p.meta.Settle(), err); err == nil || errors.Is(err, ErrNoSpace) {
		p.giveBack(true, func() bool { return c.yield() == nil })
	}
	if err == nil {
		job.finish()
	} else if errors.Is(err, ErrNoSpace) {
		err = fmt.Errorf("there is too little room to finish compacting: %w", err)
	}
	report.StoredAfter = p.storedBytes()
	return report, err
}

func (p *Pool) storedBytes() int64 {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return p.meta.Space.Used() * BlockSize
}

// toCompact returns volumes, oldest first, and the blocks that they map.
func (p *Pool) toCompact(name string) (volumes []*Volume, blocks int64, err error) {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	if name != "" {
		_, err = p.volumeLocked(name)
	}
	for _, state := range p.meta.Catalog.All() {
		if !state.Hidden() && (name == "" || name == state.Name) {
			volumes, blocks = append(volumes, p.volumes[state.ID]), blocks+state.Root.Mapped
		}
	}
	return volumes, blocks, errors.Join(err, p.meta.FailureLocked())
}

// A compaction is one run of the compactor.
type compaction struct {
	pool   *Pool
	report *CompactReport
	// thorough also compresses a few stray blocks; orderOnly compresses only what moves anyway.
	thorough, orderOnly bool
	// small keeps to the least batches, since a larger one was in the way.
	small bool
	// halfEmpty counts the extents that gather has left so.
	halfEmpty int
	// yield is called between requests to the disk. An error ends the run.
	yield   func() error
	advance func(blocks int64) // may be nil
}

// volume compacts a part of a volume, a batch at a time.
func (c *compaction) volume(v *Volume, r core.Span) error {
	for !r.Empty() {
		var next core.LBN
		switch err := c.withBatch(func(b *batch) (err error) { next, err = c.fill(b, v, r); return err }); {
		case err == nil:
			r.Lo = next
		case !c.retries(err):
			return err
		}
	}
	return nil
}

// fill adds spans to a batch until it is full, and returns where it stopped.
func (c *compaction) fill(b *batch, v *Volume, r core.Span) (core.LBN, error) {
	p := c.pool
	for !r.Empty() && (len(b.moves) == 0 || len(b.index)+spanBlocks <= b.limit) {
		start, err := v.nextData(r)
		if err != nil || start >= r.Hi {
			return r.Hi, err
		}
		part := core.Span{Lo: max(start-start%spanBlocks, r.Lo), Hi: min(start-start%spanBlocks+spanBlocks, r.Hi)}
		s, err := v.survey(part)
		if err != nil && !errors.Is(err, ErrDamaged) { // the rest is worth doing, and reads report damage
			return r.Lo, err
		}
		had := len(b.moves)
		// Blocks that compress are worth taking their neighbours along, if they are many.
		switch many := len(s.untried) >= len(s.movable)/4; {
		case s.scattered():
			b.add(move{blocks: s.movable, mark: p.compactFlags()})
		case c.orderOnly || len(s.untried) == 0 || !c.thorough && len(s.untried) < packBlocks/4:
		case many:
			b.add(move{blocks: s.movable, ifSmaller: true, mark: p.compactFlags()})
		default:
			b.add(move{blocks: s.untried, ifSmaller: true, mark: p.compactFlags()})
		}
		if r.Lo = part.Hi; c.advance != nil {
			c.advance(int64(s.blocks))
		}
		if len(b.moves) == 0 {
			return r.Lo, c.yield() // others may have a turn
		}
		// Spans with nothing to move do not fill the batch, and there may be millions.
		if len(b.moves) == had {
			if err := c.yield(); err != nil {
				return r.Lo, err
			}
		}
	}
	return r.Lo, nil
}
