package dedup

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// A move is blocks to rewrite, in the order that they should get.
type move struct {
	blocks []blocks.Block
	// ifSmaller leaves them where they are unless they compress.
	ifSmaller bool
	// empties says that they are all that their extents hold.
	empties bool
	mark    blocks.Flags
}

// A batch is moves whose blocks are read in one sweep of the disk.
type batch struct {
	limit  int // blocks
	layout space.Layout
	waited time.Duration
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

// A large batch is given up when the index or the metadata need its memory, or
// when giving way to guests has made it keep that from the host cache too long.
var errInTheWay = errors.New("the batch is in the way")

const maxBatchWait = time.Minute

func (c *compaction) retries(err error) bool {
	inTheWay := errors.Is(err, errInTheWay)
	c.small = c.small || inTheWay
	return inTheWay
}

// pause is yield within a batch.
func (c *compaction) pause(b *batch) error {
	began := time.Now()
	if err := c.yield(); err != nil || c.small {
		return err
	}
	b.waited += time.Since(began)
	c.pool.meta.Mu.Lock()
	defer c.pool.meta.Mu.Unlock()
	if b.waited > maxBatchWait || c.pool.spareMemoryLocked() == 0 {
		return errInTheWay
	}
	return nil
}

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
	if c.small {
		limit = 0
	}
	return &batch{limit: int(max(limit, spanBlocks)), layout: space.Whole, index: map[core.BlockID]int{}}
}

func (c *compaction) carryOut(b *batch) error {
	p := c.pool
	content, err := offheap.Make[byte](len(b.index) * BlockSize)
	if err != nil {
		return err
	}
	defer p.takeMemory(int64(len(content)))()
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
				k.encode(&it, content[i*BlockSize:][:BlockSize], block.Location.Packed() || m.mark&^block.Flags&blocks.Tried != 0)
				items = append(items, it)
			}
		}
		if err := c.write(b, k, m, items); err != nil {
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
	sweep := ledger.Sweep{Gap: 4, Pace: func(int) error { return c.pause(b) }}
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

func (c *compaction) write(b *batch, k *packer, m move, items []packItem) error {
	p := c.pool
	// set changes a block only if it is still what was read.
	set := func(it *packItem, to core.Location) (bool, error) {
		now, same, err := p.meta.CurrentLocked(it.Block)
		if !same {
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
		pack, affordable := c.nextPack(items)
		if items = items[len(pack):]; !affordable && !m.empties {
			continue
		}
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
		if err = errors.Join(err, c.pause(b)); err != nil {
			return err
		}
	}
	return nil
}

// nextPack leaves most of a nearly full pool's free blocks to its guests, and
// all of the reserve: a block that was compressed may free nothing when it moves.
func (c *compaction) nextPack(items []packItem) (pack []packItem, affordable bool) {
	m := c.pool.meta
	m.Mu.Lock()
	defer m.Mu.Unlock()
	pack = items[:min(len(items), int(min(max((m.Space.Capacity()-m.Space.Used())/4, 8), packBlocks)))]
	var growth int64
	for _, it := range pack {
		// At worst, each gets a block of the device to itself.
		if it.Location.Packed() {
			growth++
		}
	}
	return pack, growth <= c.pool.quota.free()
}
