package dedup

import (
	"sync"

	"vhost-dedup/internal/base/offheap"
)

const (
	packBytes = packBlocks * BlockSize
	// idlePackBuffers are what one call of WriteCompact leaves for the next.
	idlePackBuffers = 2
)

// packBuffers lends buffers of packBytes, with any content. It keeps some, since
// faulting a fresh one in costs more than compressing what it holds.
type packBuffers struct {
	mu    sync.Mutex
	spare [][]byte
	extra int // to keep beyond idlePackBuffers
}

func (b *packBuffers) take() ([]byte, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := len(b.spare) - 1
	if n < 0 {
		return offheap.Make[byte](packBytes)
	}
	buffer := b.spare[n]
	b.spare = b.spare[:n]
	return buffer, nil
}

// put takes a result of take, which may have been shortened.
func (b *packBuffers) put(buffer []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.spare = append(b.spare, buffer[:packBytes])
	b.trimLocked()
}

// keep sets how many more than usual are kept.
func (b *packBuffers) keep(extra int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.extra = extra
	b.trimLocked()
}

func (b *packBuffers) free() { b.keep(-idlePackBuffers) }

func (b *packBuffers) trimLocked() {
	for n := len(b.spare); n > idlePackBuffers+b.extra; n-- {
		offheap.Free(b.spare[n-1])
		b.spare = b.spare[:n-1]
	}
}
