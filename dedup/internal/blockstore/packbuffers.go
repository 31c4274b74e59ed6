package blockstore

import (
	"sync"

	"vhost-dedup/internal/base/offheap"
)

// IdlePackBuffers are what one bulk write leaves for the next.
const IdlePackBuffers = 2

// PackBuffers lends buffers of PackBytes, with any content. It keeps some, since
// faulting a fresh one in costs more than compressing what it holds.
type PackBuffers struct {
	mu    sync.Mutex
	spare [][]byte
	extra int // to keep beyond IdlePackBuffers
}

// Take returns a buffer.
func (b *PackBuffers) Take() ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := len(b.spare) - 1
	if n < 0 {
		return offheap.Make[byte](PackBytes)
	}
	buffer := b.spare[n]
	b.spare = b.spare[:n]
	return buffer, nil
}

// Put takes a result of Take, which may have been shortened.
func (b *PackBuffers) Put(buffer []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spare = append(b.spare, buffer[:PackBytes])
	b.trimLocked()
}

// Keep sets how many more than usual are kept.
func (b *PackBuffers) Keep(extra int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.extra = extra
	b.trimLocked()
}

func (b *PackBuffers) trimLocked() {
	for n := len(b.spare); n > IdlePackBuffers+b.extra; n-- {
		offheap.Free(b.spare[n-1])
		b.spare = b.spare[:n-1]
	}
}
