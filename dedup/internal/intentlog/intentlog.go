// Package intentlog lets a flush cost one write and one sync, in one place.
//
// The log is a ring of pages that are written in order, each once in a lap. A page is
// either a new block, which has yet to reach its place in the data, or part of an entry,
// which is a copy of the journal's latest frames. Nothing but recovery reads the file:
// until a block is written back, memory has it too.
//
// Invariant: a page is reused only after a sync of data and journal has made it needless.
package intentlog

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

// SizeFor returns the bytes of the log that goes with a journal.
func SizeFor(journalSize int64) int64 {
	return max(journalSize/2/core.BlockSize, 32) * core.BlockSize
}

// An entry is this magic, the length of its frames (8 bytes), the frames, and zeros up to
// the end of a page. No block that begins so is logged, or a guest could forge an entry.
const (
	magic       = "\x89vd-intent-log\r\n"
	entryHeader = len(magic) + 8
)

// A sequence counts the pages that this run has taken.
type sequence int64

// A Block is content that the log has.
type Block struct {
	content []byte
	at      sequence
	state   blockState
	place   core.PBN
}

type blockState uint8

const (
	unused  blockState = iota
	written            // no record names it yet
	waiting            // for write-back to its place
)

// Log is safe for concurrent use.
type Log struct {
	// Writes takes its Limit before any use.
	Writes diskio.SlowWrites

	file  diskio.File // nil if the pool has none
	pages sequence

	memory []byte
	entry  []byte // the one AppendFrames's that runs at a time

	halfFull atomic.Bool
	count    atomic.Int64 // of waiting

	mu         sync.Mutex
	head, tail sequence
	entryAt    sequence
	entering   bool // that entry is being written
	blocks     []Block
	free       []*Block // the last is the likeliest to be in the processor's cache
	waiting    map[core.PBN]*Block
}

// New returns an empty log in a file of some size, which takes up to memory bytes.
// Without a file or without memory it refuses every append.
func New(file diskio.File, size, memory int64) (*Log, error) {
	l := &Log{file: file, pages: sequence(size / core.BlockSize), waiting: map[core.PBN]*Block{}}
	pages := int(min(memory, size) / core.BlockSize)
	if file == nil || pages == 0 {
		return l, nil
	}
	var err error
	if l.memory, err = offheap.Make[byte](pages * core.BlockSize); err != nil {
		return nil, err
	}
	for content := range slices.Chunk(l.memory, core.BlockSize) {
		l.blocks = append(l.blocks, Block{content: content})
	}
	for i := range slices.Backward(l.blocks) {
		l.free = append(l.free, &l.blocks[i])
	}
	return l, nil
}

// Free follows the last use.
func (l *Log) Free() {
	l.mu.Lock()
	defer l.mu.Unlock()
	offheap.Free(l.memory)
	l.memory, l.blocks, l.free, l.waiting = nil, nil, nil, nil
}

// Bytes is the most content that can wait for write-back.
func (l *Log) Bytes() int64 { return int64(len(l.blocks)) * core.BlockSize }

// HalfFull reports whether a sync is due.
func (l *Log) HalfFull() bool { return l.halfFull.Load() }

func (l *Log) noteUseLocked() {
	l.halfFull.Store(l.head-l.tail > l.pages/2 || len(l.free) < len(l.blocks)/2)
}

// takeLocked returns the first of some pages that lie together in the file.
func (l *Log) takeLocked(n sequence) (at sequence, ok bool) {
	if len(l.blocks) == 0 {
		return 0, false
	}
	if at = l.head; at%l.pages+n > l.pages {
		at += l.pages - at%l.pages
	}
	if ok = at+n-l.tail <= l.pages; ok {
		l.head = at + n
	}
	return at, ok
}

func (l *Log) write(b []byte, at sequence) bool {
	defer l.Writes.End(l.Writes.Begin())
	_, err := l.file.WriteAt(b, int64(at%l.pages)*core.BlockSize)
	return err == nil
}

// Append hands a block to the kernel, for Assign or Drop. It is for an event loop: in
// place of waiting or failing it returns nil, and the block must go to the data.
func (l *Log) Append(content []byte) *Block {
	if l.Writes.Slow() || bytes.HasPrefix(content, []byte(magic)) {
		return nil
	}
	b := l.takeBlock()
	if b == nil {
		return nil
	}
	if copy(b.content, content); !l.write(b.content, b.at) {
		l.Drop(b)
		return nil
	}
	return b
}

func (l *Log) takeBlock() (b *Block) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := len(l.free)
	if n == 0 {
		return nil
	}
	at, ok := l.takeLocked(1)
	if !ok {
		return nil
	}
	b, l.free = l.free[n-1], l.free[:n-1]
	b.at, b.state = at, written
	l.noteUseLocked()
	return b
}

// Page returns where a block is in the file, for its record.
func (l *Log) Page(b *Block) core.LogPage { return core.LogPage(b.at%l.pages) + 1 }

// Assign says that a record has given the block a place. The place must not be
// reused before the block is written back.
func (l *Log) Assign(b *Block, place core.PBN) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b.state, b.place, l.waiting[place] = waiting, place, b
	l.count.Add(1)
}

// Drop is for a block that no record will name.
func (l *Log) Drop(b *Block) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b.state, l.free = unused, append(l.free, b)
}

// AppendFrames hands an entry to the kernel twice, and reports whether it could. The
// function appends the frames to its argument, or returns nil. One call runs at a time.
func (l *Log) AppendFrames(appendTo func([]byte) []byte) bool {
	entry := appendTo(append(append(l.entry[:0], magic...), core.Zeros[:entryHeader-len(magic)]...))
	if entry == nil {
		return false
	}
	core.LE.PutUint64(entry[len(magic):], uint64(len(entry)-entryHeader))
	entry = append(entry, core.Zeros[:-len(entry)&(core.BlockSize-1)]...)
	entry = append(entry, entry...) // so that one bad page loses no commit
	l.entry = entry
	l.mu.Lock()
	at, ok := l.takeLocked(sequence(len(l.entry) / core.BlockSize))
	l.entryAt, l.entering = at, ok
	l.noteUseLocked()
	l.mu.Unlock()
	if !ok {
		return false
	}
	ok = l.write(l.entry, at)
	l.mu.Lock()
	l.entering = false
	l.mu.Unlock()
	return ok
}
