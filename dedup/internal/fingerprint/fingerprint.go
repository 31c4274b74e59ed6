// Package fingerprint computes the keyed hash that identifies a block:
// HighwayHash, of 128 bits.
package fingerprint

import (
	"github.com/minio/highwayhash"

	"vhost-dedup/dedup/internal/core"
)

// Key is a pool's secret.
type Key [highwayhash.Size]byte

// Of returns the fingerprint of a block.
func (k *Key) Of(block []byte) core.Fingerprint { return highwayhash.Sum128(block, k[:]) }

// Lanes is the most blocks that OfAll takes at a time.
const Lanes = 6

// OfAll sets the fingerprint of each block. Every step of the hash waits for
// the one before, so a processor can take several blocks in the time of one.
func (k *Key) OfAll(fps []core.Fingerprint, blocks []*[core.BlockSize]byte) {
	k.ofAll(fps, blocks, processorLanes)
}

func (k *Key) ofAll(fps []core.Fingerprint, blocks []*[core.BlockSize]byte, lanes int) {
	for len(blocks) > 0 {
		n := min(len(blocks), lanes)
		if n == 1 {
			fps[0] = k.Of(blocks[0][:])
		} else {
			k.ofFew(fps, blocks[:n])
		}
		fps, blocks = fps[n:], blocks[n:]
	}
}

// ofFew gives the lanes that are left over the last block again, which costs no time.
func (k *Key) ofFew(fps []core.Fingerprint, few []*[core.BlockSize]byte) {
	var blocks [Lanes]*[core.BlockSize]byte
	var sums [Lanes]core.Fingerprint
	for i := range blocks {
		blocks[i] = few[min(i, len(few)-1)]
	}
	if len(few) > Lanes/2 {
		hashSix(&sums, &blocks, k)
	} else {
		hashThree(&sums, &blocks, k)
	}
	copy(fps, sums[:len(few)])
}
