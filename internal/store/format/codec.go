package format

import (
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// Codec compresses and expands frames, for many goroutines.
type Codec struct {
	decoder *zstd.Decoder

	// An encoder that changes cores drags 256 KiB of tables along, which costs up
	// to half as much again as the frame. So each core takes the one it had last.
	turns    chan struct{} // one is held with each encoder
	lastUsed sync.Pool     // only hints: it may lose an encoder, or name one in use
	mu       sync.Mutex
	idle     []*zstd.Encoder
}

// NewCodec returns a codec that works on so many frames at once.
func NewCodec(workers int) *Codec {
	const window = 128 << 10
	c := &Codec{
		decoder: must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(workers), zstd.WithDecoderMaxMemory(window), zstd.WithDecodeAllCapLimit(true))),
		turns:   make(chan struct{}, workers),
	}
	for range workers {
		c.idle = append(c.idle, must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(window), zstd.WithLowerEncoderMem(true))))
	}
	return c
}

func (c *Codec) takeEncoder() *zstd.Encoder {
	c.turns <- struct{}{}
	last, _ := c.lastUsed.Get().(*zstd.Encoder)
	c.mu.Lock()
	defer c.mu.Unlock()
	i := max(slices.Index(c.idle, last), 0)
	encoder := c.idle[i]
	c.idle = slices.Delete(c.idle, i, i+1)
	return encoder
}

func (c *Codec) returnEncoder(encoder *zstd.Encoder) {
	c.lastUsed.Put(encoder)
	c.mu.Lock()
	c.idle = append(c.idle, encoder)
	c.mu.Unlock()
	<-c.turns
}

// Scratch has room for any frame, compressed or not.
type Scratch [MaxFrame]byte

// Compress returns content compressed, in scratch.
func (c *Codec) Compress(content []byte, scratch *Scratch) []byte {
	encoder := c.takeEncoder()
	defer c.returnEncoder(encoder)
	return encoder.EncodeAll(content, scratch[:0])
}

// Expand returns the content of a frame, in scratch.
func (c *Codec) Expand(f Frame, compressed []byte, scratch *Scratch) ([]byte, error) {
	content, err := c.decoder.DecodeAll(compressed, scratch[:0])
	if err != nil || len(content) > MaxContent || !f.IsPage() && len(content) != f.Blocks()*BlockSize {
		return nil, ErrMalformed
	}
	return content, nil
}
