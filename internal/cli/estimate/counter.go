// Package estimate predicts what a pool would store for a set of disks, in
// fixed memory however large they are.
//
// It counts distinct blocks by adaptive sampling. A table holds the hashes whose
// top bits are zero; each time it fills, one more bit must be zero, and every
// survivor stands for twice as many blocks. Equal blocks have equal hashes, so
// duplicates are found however far apart they lie. A block that is new to the
// table is compressed, and its size counts for all that it stands for.
package estimate

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/extent"
)

// DefaultCapacity takes 32 MiB. It counts up to 12 GiB of distinct data
// exactly, and more with a standard error below 0.1%.
const DefaultCapacity = 4 << 20

// Counter counts blocks, distinct blocks, and the space that those take.
type Counter struct {
	seed    maphash.Seed
	hashes  []uint64 // the sample, with linear probing; 0 is a free slot
	sampled int
	level   int // how many top bits of a sampled hash are zero
	blocks  int64
	stored  int64
}

// NewCounter returns a Counter whose table has capacity slots.
func NewCounter(capacity int) *Counter {
	return &Counter{seed: maphash.MakeSeed(), hashes: make([]uint64, capacity)}
}

// Add counts data as one write of an import, whose compressed blocks lie end to end.
func (c *Counter) Add(data []byte) {
	var packed int64
	for block := range slices.Chunk(data, extent.BlockSize) {
		if extent.IsZero(block) {
			continue
		}
		if len(block) < extent.BlockSize { // a pool pads a disk's last block
			block = slices.Concat(block, make([]byte, extent.BlockSize-len(block)))
		}
		c.blocks++
		hash := max(maphash.Bytes(c.seed, block), 1)
		if !c.insert(hash) {
			continue
		}
		packed += int64(dedup.CompressedSize(block)) << c.level
		for c.sampled > len(c.hashes)/4*3 {
			c.thin()
		}
	}
	c.stored += (packed + extent.BlockSize - 1) &^ (extent.BlockSize - 1)
}

// insert reports whether hash belongs in the sample, and was not in it.
func (c *Counter) insert(hash uint64) bool {
	if bits.LeadingZeros64(hash) < c.level {
		return false
	}
	slots := uint64(len(c.hashes))
	for i := hash % slots; c.hashes[i] != hash; i = (i + 1) % slots {
		if c.hashes[i] == 0 {
			c.hashes[i] = hash
			c.sampled++
			return true
		}
	}
	return false
}

// thin halves the sample in place. It begins at a free slot, which no probe
// crosses, so every survivor moves only to a slot that has been dealt with.
func (c *Counter) thin() {
	c.level++
	c.sampled = 0
	start := slices.Index(c.hashes, 0)
	for n := range c.hashes {
		slot := &c.hashes[(start+n)%len(c.hashes)]
		if hash := *slot; hash != 0 {
			*slot = 0
			c.insert(hash)
		}
	}
}

// Count is what a Counter has seen so far.
type Count struct {
	Blocks      int64 // that are not all zeros
	Distinct    int64
	StoredBytes int64
	Exact       bool // Distinct was counted, not sampled
}

// Count returns the totals so far.
func (c *Counter) Count() Count {
	distinct := min(int64(c.sampled)<<c.level, c.blocks)
	return Count{c.blocks, distinct, min(c.stored, distinct*extent.BlockSize), c.level == 0}
}
