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

// Lanes is how many blocks OfAll takes at a time.
const Lanes = 3

// OfAll sets the fingerprint of each block. Every step of the hash waits for
// the one before, so a processor can take several blocks in the time of one.
func (k *Key) OfAll(fps []core.Fingerprint, blocks []*[core.BlockSize]byte) {
	for hasLanes && len(blocks) >= Lanes {
		hashLanes((*[Lanes]core.Fingerprint)(fps), (*[Lanes]*[core.BlockSize]byte)(blocks), k)
		fps, blocks = fps[Lanes:], blocks[Lanes:]
	}
	for i, block := range blocks {
		fps[i] = k.Of(block[:])
	}
}
