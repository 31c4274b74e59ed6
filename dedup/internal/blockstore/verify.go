package blockstore

import (
	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/fingerprint"
)

// HashLanes is how many blocks Fingerprints hashes in the time of one.
const HashLanes = fingerprint.Lanes

// Fingerprint returns the fingerprint that this pool gives a block.
func (s *Store) Fingerprint(block []byte) core.Fingerprint {
	if s.Hash != nil {
		return s.Hash(block)
	}
	return s.key.Of(block)
}

// Fingerprints is Fingerprint for several blocks, which is faster.
func (s *Store) Fingerprints(fps []core.Fingerprint, blocks []*[core.BlockSize]byte) {
	if s.Hash == nil {
		s.key.OfAll(fps, blocks)
		return
	}
	for i, block := range blocks {
		fps[i] = s.Hash(block[:])
	}
}

// FingerprintOrZero gives a block of zeros, which is never stored, the zero fingerprint.
func (s *Store) FingerprintOrZero(block []byte) core.Fingerprint {
	if core.IsZero(block) {
		return core.Fingerprint{}
	}
	return s.Fingerprint(block)
}

// decode fills content from the bytes of a location, and reports whether that gives the block.
func (s *Store) decode(content, stored []byte, fp core.Fingerprint) bool {
	return codec.Unpack(content, stored) && s.Fingerprint(content) == fp
}
