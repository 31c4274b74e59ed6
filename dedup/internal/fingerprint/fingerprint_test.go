package fingerprint

import (
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
)

func randomBlocks(random *rand.ChaCha8, n int) (key Key, blocks []*[core.BlockSize]byte) {
	_, _ = random.Read(key[:])
	for range n {
		block := (*[core.BlockSize]byte)(make([]byte, core.BlockSize+64)[random.Uint64()%64:]) // at any alignment
		_, _ = random.Read(block[:])
		blocks = append(blocks, block)
	}
	return key, blocks
}

func TestBlocksHashTogetherAsTheyDoAlone(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for round := range 500 {
		key, blocks := randomBlocks(random, round%(3*Lanes))
		for lanes := processorLanes; lanes > 0; lanes /= 2 { // as older processors would, too
			fps := make([]core.Fingerprint, len(blocks))
			key.ofAll(fps, blocks, lanes)
			for i, block := range blocks {
				if want := key.Of(block[:]); fps[i] != want {
					t.Fatalf("in %d lanes, block %d of %d gave %x, want %x", lanes, i, len(blocks), fps[i], want)
				}
			}
		}
	}
}

func BenchmarkFingerprints(b *testing.B) {
	key, blocks := randomBlocks(rand.NewChaCha8([32]byte{}), 16*Lanes)
	fps := make([]core.Fingerprint, len(blocks))
	for name, hash := range map[string]func(){
		"together": func() { key.OfAll(fps, blocks) },
		"alone": func() {
			for i, block := range blocks {
				fps[i] = key.Of(block[:])
			}
		},
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(blocks)) * core.BlockSize)
			for b.Loop() {
				hash()
			}
		})
	}
}
