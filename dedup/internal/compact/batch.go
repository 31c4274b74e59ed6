package compact

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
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
const maxBatch = 256 << 20 / core.BlockSize

// A large batch is given up when the index or the metadata need its memory, or
// when giving way to guests has made it keep that from the host cache too long.
var errInTheWay = errors.New("the batch is in the way")

const maxBatchWait = time.Minute

func (r *run) retries(err error) bool {
	inTheWay := errors.Is(err, errInTheWay)
	r.small = r.small || inTheWay
	return inTheWay
}

// pause is Proceed within a batch.
func (r *run) pause(b *batch) error {
	began := time.Now()
	if err := r.job.Proceed(); err != nil || r.small {
		return err
	}
	if b.waited += time.Since(began); b.waited > maxBatchWait || ledger.Get(r.Ledger, r.Budget.Spare) == 0 {
		return errInTheWay
	}
	return nil
}

// withBatch has fill choose moves, and carries them out.
func (r *run) withBatch(fill func(*batch) error) error {
	r.turn.Lock()
	defer r.turn.Unlock()
	b := r.newBatch()
	if err := fill(b); err != nil || len(b.moves) == 0 {
		return err
	}
	if err := r.makeRoom(b); err != nil {
		return err
	}
	return r.carryOut(b)
}

func (r *run) newBatch() *batch {
	limit := ledger.Get(r.Ledger, func(tx *ledger.Tx) int64 {
		return min(r.Budget.Spare(tx)/2/core.BlockSize, maxBatch, unusedBlocks(tx)/2)
	})
	if r.small {
		limit = 0
	}
	return &batch{limit: int(max(limit, SpanBlocks)), layout: space.Whole, index: map[core.BlockID]int{}}
}

func unusedBlocks(tx *ledger.Tx) int64 { return tx.Space.Capacity() - tx.Space.Used() }

func (r *run) carryOut(b *batch) error {
	content, err := offheap.Make[byte](len(b.index) * core.BlockSize)
	if err != nil {
		return err
	}
	defer r.Budget.Take(int64(len(content)))()
	defer offheap.Free(content)
	verified, err := r.read(b, content)
	if err != nil {
		return err
	}
	k, err := r.Store.NewPacker(b.layout)
	if err != nil {
		return err
	}
	defer k.Close()
	if b.layout == space.Whole {
		k.Cursor = &r.cursor
	}
	defer r.expect(nil)
	for i, m := range b.moves {
		r.expect(b.moves[i:])
		var items []blockstore.PackItem
		for _, block := range m.blocks {
			if i := b.index[block.ID]; verified[i] {
				// What is compressed stays so, and what was tried is not tried again.
				compress := block.Location.Packed() || m.mark&^block.Flags&blocks.Tried != 0
				items = append(items, k.Encode(block, content[i*core.BlockSize:][:core.BlockSize], compress))
			}
		}
		if err := r.write(b, k, m, items); err != nil {
			return err
		}
	}
	return nil
}

// blocksNeeded is the most that some moves take, of those that are made in any case.
func blocksNeeded(moves []move) int64 {
	var bytes int64
	for _, m := range moves {
		for _, block := range m.blocks {
			if !m.ifSmaller {
				bytes += int64(block.Location.Length())
			}
		}
	}
	return core.CeilDiv(bytes, core.BlockSize)
}

func (r *run) expect(moves []move) {
	blocks := blocksNeeded(moves[:min(len(moves), space.RegionBlocks/SpanBlocks)]) // the data grows by a region at most
	r.Ledger.Exclusive(func(tx *ledger.Tx) { tx.Space.Expected = blocks })
}

// read fills content with the batch's blocks, and says which of them verified.
func (r *run) read(b *batch, content []byte) (verified []bool, err error) {
	verified = make([]bool, len(b.index))
	var absent []blocks.Block
	for _, m := range b.moves {
		for _, block := range m.blocks {
			i := b.index[block.ID]
			if verified[i] = r.Store.Peek(block, 0, content[i*core.BlockSize:][:core.BlockSize]); !verified[i] {
				absent = append(absent, block)
			}
		}
	}
	sweep := blockstore.Sweep{Gap: 4, Pace: func(int) error { return r.pause(b) }}
	if len(absent) > 0 {
		r.Store.Probe(absent[0])
	}
	if r.Store.Kind() == blockstore.DiskSeeks {
		sweep.Gap = blockstore.SeekBlocks
	}
	sweep.Visit = func(block blocks.Block, data []byte, failure error) error {
		if failure == nil {
			i := b.index[block.ID]
			verified[i] = copy(content[i*core.BlockSize:], data) > 0
			return nil
		}
		same, err := r.Store.MarkDamaged(block)
		if same {
			r.Log.Failure("the compactor met a damaged block, and left it", failure, zap.Uint64("block", uint64(block.ID)))
		}
		// A disk that is failing is better left alone.
		if same && core.ReadFailed(failure) {
			return failure
		}
		return err
	}
	return verified, r.Store.Sweep(absent, sweep)
}

func (r *run) write(b *batch, k *blockstore.Packer, m move, items []blockstore.PackItem) error {
	// set changes a block only if it is still what was read.
	set := func(tx *ledger.Tx, was blocks.Block, to core.Location) (bool, error) {
		now, same, err := tx.Current(was)
		if !same {
			return false, err
		}
		now.Location, now.Flags = to, now.Flags&^blocks.Damaged|m.mark
		return true, tx.SetBlock(now)
	}
	var before, after int
	for _, it := range items {
		before, after = before+it.Location.Length(), after+it.Length()
	}
	if m.ifSmaller && after+core.BlockSize > before*15/16 {
		return r.Ledger.UpdateEach(len(items), func(tx *ledger.Tx, i int) error {
			if items[i].Flags&m.mark == m.mark {
				return nil
			}
			_, err := set(tx, items[i].Block, items[i].Location)
			return err
		})
	}
	for len(items) > 0 {
		pack, affordable := r.nextPack(items)
		if items = items[len(pack):]; !affordable && !m.empties {
			continue
		}
		var moved int64
		bytes, err := k.Put(pack, func(tx *ledger.Tx, it *blockstore.PackItem) (bool, error) {
			adopted, err := set(tx, it.Block, it.To)
			if adopted && err == nil {
				moved++
			}
			return adopted, err
		})
		r.report.Blocks, r.report.BytesWritten = r.report.Blocks+moved, r.report.BytesWritten+bytes
		r.blocks.Add(moved)
		r.bytes.Add(bytes)
		if err = errors.Join(err, r.pause(b)); err != nil {
			return err
		}
	}
	return nil
}

// nextPack leaves most of a nearly full pool's free blocks to its guests, and
// all of the reserve: a block that was compressed may free nothing when it moves.
func (r *run) nextPack(items []blockstore.PackItem) (pack []blockstore.PackItem, affordable bool) {
	var unused, free, growth int64
	r.Ledger.Exclusive(func(tx *ledger.Tx) { unused, free = unusedBlocks(tx), r.Quota.Free(tx) })
	pack = items[:min(len(items), int(min(max(unused/4, 8), blockstore.PackBlocks)))]
	for _, it := range pack {
		// At worst, each gets a block of the device to itself.
		if it.Location.Packed() {
			growth++
		}
	}
	return pack, growth <= free
}
