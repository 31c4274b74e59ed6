package ioqueue

import (
	"math/bits"
	"sync"
	"unsafe"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/offheap"
)

// Queues borrow private buffers from the pool a chunk at a time, so that many
// volumes share one budget.
const (
	chunkSlots = 64
	chunkBytes = chunkSlots * core.BlockSize
	// ChunkMemory is what one of Limits.Chunks costs.
	ChunkMemory = chunkBytes + int64(unsafe.Sizeof(chunk{}))

	// MaxQueueChunks limits one queue to 8 MiB under way.
	MaxQueueChunks = 32
)

// chunk is adjacent buffers and the state of the block in each.
type chunk struct {
	memory []byte
	free   uint64
	slots  [chunkSlots]slot
}

func newChunk(memory []byte) *chunk {
	c := &chunk{memory: memory, free: ^uint64(0)}
	for i := range c.slots {
		s := &c.slots[i]
		s.Data, s.Owner, s.chunk, s.index = memory[i*core.BlockSize:(i+1)*core.BlockSize], s, c, i
	}
	return c
}

// bufferArena is the pool's supply of chunks.
type bufferArena struct {
	memory []byte
	share  int // most chunks for one queue

	mu   sync.Mutex
	made int
	idle []*chunk // the last is the likeliest to be in the CPU's cache
}

func newBufferArena(chunks int) (*bufferArena, error) {
	memory, err := offheap.Make[byte](chunks * chunkBytes)
	if err != nil {
		return nil, err
	}
	offheap.PreferHugePages(memory)
	return &bufferArena{memory: memory, share: min(core.CeilDiv(chunks*3, 4), MaxQueueChunks)}, nil
}

func (a *bufferArena) free() { offheap.Free(a.memory) }

func (a *bufferArena) take() *chunk {
	a.mu.Lock()
	defer a.mu.Unlock()
	if n := len(a.idle); n > 0 {
		c := a.idle[n-1]
		a.idle = a.idle[:n-1]
		return c
	}
	if a.made == len(a.memory)/chunkBytes {
		return nil
	}
	a.made++
	return newChunk(a.memory[(a.made-1)*chunkBytes:])
}

func (a *bufferArena) put(c *chunk) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.idle = append(a.idle, c)
}

// slotSupply hands out one queue's slots, lowest first, so that the blocks of
// a large request get adjacent buffers.
type slotSupply struct {
	arena  *bufferArena
	chunks []*chunk
	first  int // no earlier chunk has a free slot
	// reserve is the queue's own, touched only if others have drained the
	// arena. With it no queue ever waits for another.
	reserve *chunk
}

const reserveSlots = 16

func newSlotSupply(arena *bufferArena) (slotSupply, error) {
	memory, err := offheap.Make[byte](chunkBytes)
	if err != nil {
		return slotSupply{}, err
	}
	reserve := newChunk(memory)
	reserve.free = 1<<reserveSlots - 1
	return slotSupply{arena: arena, reserve: reserve}, nil
}

// take returns a cleared slot, or nil if the queue has its share under way.
func (s *slotSupply) take() *slot {
	for s.first < len(s.chunks) && s.chunks[s.first].free == 0 {
		s.first++
	}
	if s.first == len(s.chunks) && s.first < s.arena.share {
		if c := s.arena.take(); c != nil {
			s.chunks = append(s.chunks, c)
		}
	}
	c := s.reserve
	if s.first < len(s.chunks) {
		c = s.chunks[s.first]
	} else if len(s.chunks) > 0 || c.free == 0 {
		return nil
	}
	sl := &c.slots[bits.TrailingZeros64(c.free)]
	c.free &= c.free - 1
	sl.Stored, sl.Place, sl.slotState = blocks.Block{}, 0, slotState{}
	return sl
}

func (s *slotSupply) put(sl *slot) {
	sl.chunk.free |= 1 << sl.index
	s.first = 0
}

// TakeSpare implements blockstore.Spares. A pair comes only from the chunks on hand.
func (s *slotSupply) TakeSpare(pair bool) *blockstore.IO {
	if !pair {
		if spare := s.take(); spare != nil {
			return &spare.IO
		}
		return nil
	}
	for _, c := range s.chunks {
		if pairs := c.free & (c.free >> 1); pairs != 0 {
			i := bits.Len64(pairs) - 1
			c.free &^= 3 << i
			return &c.slots[i].IO
		}
	}
	return nil
}

// PutSpare implements blockstore.Spares.
func (s *slotSupply) PutSpare(b *blockstore.IO, pair bool) {
	first := b.Owner.(*slot)
	if pair {
		first.chunk.free |= 2 << first.index
	}
	s.put(first)
}

// shrink gives unused chunks back to the pool.
func (s *slotSupply) shrink() {
	kept := s.chunks[:0]
	for _, c := range s.chunks {
		if c.free == ^uint64(0) {
			s.arena.put(c)
		} else {
			kept = append(kept, c)
		}
	}
	s.chunks, s.first = kept, 0
}
