package dedup

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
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
	memory int64        // that the batch has
	zones  map[zoneID]*zone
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
// Progress may be nil. What is done stays done if ctx ends.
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
	c := &compaction{pool: p, report: &report, thorough: true, yield: func() error {
		if p.hurried.Load() {
			return errClosed
		}
		return ctx.Err()
	}}
	if progress != nil {
		var done int64
		c.advance = func(blocks int) { done += int64(blocks); progress(min(done, total), total) }
	}
	for _, v := range volumes {
		if err = c.volume(v, core.Span{Hi: firstWhole(v.Info().Size)}); name == "" && errors.Is(err, ErrNotFound) {
			err = nil
		}
		if err != nil {
			break
		}
	}
	if err == nil && name == "" {
		err = c.gather()
	}
	if err = errors.Join(err, p.meta.Settle()); err == nil {
		p.giveBack(true, func() bool { return c.yield() == nil })
		if progress != nil {
			progress(total, total)
		}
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
	// yield is called between requests to the disk. An error ends the run.
	yield   func() error
	advance func(blocks int) // may be nil
}

// A move is blocks to rewrite, in the order that they should get.
type move struct {
	blocks []blocks.Block
	// ifSmaller leaves them where they are unless they compress.
	ifSmaller bool
	mark      blocks.Flags
}

// volume compacts a part of a volume, a batch at a time.
func (c *compaction) volume(v *Volume, r core.Span) error {
	for !r.Empty() {
		if err := c.withBatch(func(b *batch) (err error) { r.Lo, err = c.fill(b, v, r); return err }); err != nil {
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
			c.advance(s.blocks)
		}
		if len(b.moves) == 0 {
			return r.Lo, c.yield() // others may have a turn
		}
	}
	return r.Lo, nil
}

// A batch is moves whose blocks are read in one sweep of the disk.
type batch struct {
	limit  int // blocks
	layout space.Layout
	moves  []move
	index  map[core.BlockID]int // into content
}

func (b *batch) add(m move) {
	m.blocks = slices.DeleteFunc(m.blocks, func(block blocks.Block) bool {
		_, known := b.index[block.ID]
		if !known {
			b.index[block.ID] = len(b.index)
		}
		return known
	})
	if len(m.blocks) > 0 {
		b.moves = append(b.moves, m)
	}
}

// maxBatch is in blocks. The larger a batch, the fewer sweeps a scattered volume takes.
const maxBatch = 256 << 20 / BlockSize

// withBatch has fill choose moves, and carries them out.
func (c *compaction) withBatch(fill func(*batch) error) error {
	p := c.pool
	p.compactor.turn.Lock()
	defer p.compactor.turn.Unlock()
	b := c.newBatch()
	if err := fill(b); err != nil || len(b.moves) == 0 {
		return err
	}
	if err := c.makeRoom(b); err != nil {
		return err
	}
	return c.carryOut(b)
}

func (c *compaction) newBatch() *batch {
	p := c.pool
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	limit := min(p.spareMemoryLocked()/2/BlockSize, maxBatch, (p.meta.Space.Capacity()-p.meta.Space.Used())/2)
	return &batch{limit: int(max(limit, spanBlocks)), layout: space.Whole, index: map[core.BlockID]int{}}
}

func (p *Pool) setCompactorMemory(bytes int64) {
	p.meta.Mu.Lock()
	p.compactor.memory = bytes
	p.meta.Mu.Unlock()
	p.resizeHostCache()
}

func (c *compaction) carryOut(b *batch) error {
	p := c.pool
	content, err := offheap.Make[byte](len(b.index) * BlockSize)
	if err != nil {
		return err
	}
	p.setCompactorMemory(int64(len(content)))
	defer p.setCompactorMemory(0)
	defer offheap.Free(content)
	verified, err := c.read(b, content)
	if err != nil {
		return err
	}
	k, err := p.newPacker(b.layout)
	if err != nil {
		return err
	}
	defer k.close()
	if b.layout == space.Whole {
		k.cursor = &p.compactor.cursor
	}
	for _, m := range b.moves {
		var items []packItem
		for _, block := range m.blocks {
			if i := b.index[block.ID]; verified[i] {
				it := packItem{Block: block}
				// What is compressed stays so, and what was tried is not tried again.
				it.encode(content[i*BlockSize:][:BlockSize], block.Location.Packed() || m.mark&^block.Flags&blocks.Tried != 0)
				items = append(items, it)
			}
		}
		if err := c.write(k, m, items); err != nil {
			return err
		}
	}
	return nil
}

// read fills content with the batch's blocks, and says which of them verified.
func (c *compaction) read(b *batch, content []byte) (verified []bool, err error) {
	p := c.pool
	verified = make([]bool, len(b.index))
	var absent []blocks.Block
	stored := make([]byte, BlockSize)
	for _, m := range b.moves {
		for _, block := range m.blocks {
			i, at := b.index[block.ID], block.Location
			verified[i] = p.host != nil && p.host.Peek(at, 0, stored) && p.meta.Verify(content[i*BlockSize:][:BlockSize], stored[:at.Length()], block.Fingerprint)
			if !verified[i] {
				absent = append(absent, block)
			}
		}
	}
	sweep := ledger.Sweep{Gap: 4, Pace: func(int) error { return c.yield() }}
	if len(absent) > 0 {
		p.probe(absent[0])
	}
	if p.diskKind() == diskSeeks {
		sweep.Gap = seekBlocks
	}
	sweep.Visit = func(block blocks.Block, data []byte, failure error) error {
		if failure == nil {
			i := b.index[block.ID]
			verified[i] = copy(content[i*BlockSize:], data) > 0
			return nil
		}
		same, err := p.markDamaged(block)
		if same {
			p.logError("the compactor met a damaged block, and left it", failure, zap.Uint64("block", uint64(block.ID)))
		}
		// A disk that is failing is better left alone.
		if same && ledger.Unreadable(failure) {
			return failure
		}
		return err
	}
	return verified, p.meta.Sweep(absent, sweep)
}

func (c *compaction) write(k *packer, m move, items []packItem) error {
	p := c.pool
	// set changes a block only if it is still what was read.
	set := func(it *packItem, to core.Location) (bool, error) {
		now, err := p.meta.Blocks.Get(it.ID)
		if err != nil || now.Location != it.Location || now.Fingerprint != it.Fingerprint {
			return false, err
		}
		now.Location, now.Flags = to, now.Flags&^blocks.Damaged|m.mark
		return true, p.meta.SetBlockLocked(now)
	}
	var before, after int
	for _, it := range items {
		before, after = before+it.Location.Length(), after+len(it.stored)
	}
	if m.ifSmaller && after+BlockSize > before*15/16 {
		return p.commitEach(len(items), func(i int) error {
			if items[i].Flags&m.mark == m.mark {
				return nil
			}
			_, err := set(&items[i], items[i].Location)
			return err
		})
	}
	for len(items) > 0 {
		pack := items[:min(len(items), c.packSize())]
		var moved int64
		bytes, err := k.put(pack, func(it *packItem) (bool, error) {
			adopted, err := set(it, it.to)
			if adopted && err == nil {
				moved++
			}
			return adopted, err
		})
		c.report.Blocks, c.report.BytesWritten = c.report.Blocks+moved, c.report.BytesWritten+bytes
		p.compactor.blocks.Add(moved)
		p.compactor.bytes.Add(bytes)
		if err = errors.Join(err, c.yield()); err != nil {
			return err
		}
		items = items[len(pack):]
	}
	return nil
}

// packSize leaves most of a nearly full pool's free blocks to its guests.
func (c *compaction) packSize() int {
	m := c.pool.meta
	m.Mu.Lock()
	defer m.Mu.Unlock()
	return int(min(max((m.Space.Capacity()-m.Space.Used())/4, 8), packBlocks))
}
