package intentlog

import (
	"cmp"
	"slices"

	"vhost-dedup/dedup/internal/diskio"
)

// A Writer puts blocks into the data.
type Writer func([]diskio.Op) error

// A Batch is what one sync makes needless.
type Batch struct {
	blocks []*Block
	end    sequence
}

// Begin returns the batch of a sync of all records so far. No Assign may come between
// the last of them and this.
func (l *Log) Begin() Batch {
	l.mu.Lock()
	defer l.mu.Unlock()
	batch := Batch{end: l.head}
	if l.entering { // it could land on what a later lap has put there
		batch.end = l.entryAt
	}
	for i, left := 0, len(l.blocks)-len(l.free); left > 0; i++ {
		switch b := &l.blocks[i]; b.state {
		case unused:
			continue
		case written: // its record will follow this sync
			batch.end = min(batch.end, b.at)
		case waiting:
			batch.blocks = append(batch.blocks, b)
		}
		left--
	}
	return batch
}

// WriteBack writes the blocks in the order of the data, joining those that are adjacent.
// They go on waiting until Release.
func (b Batch) WriteBack(write Writer) error {
	slices.SortFunc(b.blocks, func(x, y *Block) int { return cmp.Compare(x.place, y.place) })
	var ops []diskio.Op
	for i, block := range b.blocks {
		if i == 0 || block.place != b.blocks[i-1].place+1 || len(ops[len(ops)-1].Buffers) == diskio.MaxBuffers {
			ops = append(ops, diskio.Op{Write: true, Offset: block.place.Offset()})
		}
		op := &ops[len(ops)-1]
		op.Buffers = append(op.Buffers, block.content)
	}
	if len(ops) == 0 {
		return nil
	}
	return write(ops)
}

// Release follows the sync of data and journal.
func (l *Log) Release(batch Batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range batch.blocks {
		delete(l.waiting, b.place)
		b.state, l.free = unused, append(l.free, b)
	}
	l.count.Add(-int64(len(batch.blocks)))
	l.tail = batch.end
	l.noteUseLocked()
}
