package codec

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

// withNoise returns a block that begins with this many random bytes.
func withNoise(n int) []byte {
	block := bytes.Repeat([]byte("text"), core.BlockSize/4)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(block[:n])
	return block
}

func TestBlocksComeBackAndAreFound(t *testing.T) {
	data, want := []byte{0x00, 0x80}, map[int]int{}
	for noise := 0; noise <= core.BlockSize; noise += 128 {
		block, got := withNoise(noise), make([]byte, core.BlockSize)
		packed := Pack(make([]byte, Room), block)
		assert.Equal(t, "it is worth packing", packed != nil, noise < maxPacked)
		if packed != nil {
			assert.True(t, "it comes back", Unpack(got, packed) && bytes.Equal(got, block))
			want[len(data)], data = len(packed), append(data, packed...)
		}
	}
	for off, stored := range Search(data) {
		if want[off] == len(stored) {
			delete(want, off)
		}
	}
	assert.Equal(t, "blocks not found", len(want), 0)
}

// FuzzUnpack requires damaged bytes to do no harm beyond the block.
func FuzzUnpack(f *testing.F) {
	f.Add(Pack(make([]byte, Room), withNoise(300)))
	f.Add([]byte{9, 0, 0x00, 0xff, 0xff, 0xff, 0x03, 1, 1})
	f.Fuzz(func(t *testing.T, stored []byte) {
		memory := make([]byte, 3*core.BlockSize)
		Unpack(memory[core.BlockSize:][:core.BlockSize], stored)
		assert.True(t, "its neighbours are untouched", core.IsZero(memory[:core.BlockSize]) && core.IsZero(memory[2*core.BlockSize:]))
		for off, found := range Search(stored) {
			assert.True(t, "what is found lies within", off+len(found) <= len(stored))
		}
	})
}
