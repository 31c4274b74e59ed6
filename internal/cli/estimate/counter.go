// Package estimate predicts what a pool would store for a set of disks, in
// fixed memory however large they are.
//
// It counts distinct blocks by adaptive sampling. A table holds the hashes whose
// top bits are zero; each time it fills, one more bit must be zero, and every
// survivor stands for twice as many blocks. Equal blocks have equal hashes, so
// duplicates are found however far apart they lie.
package estimate

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"vhost-dedup/internal/extent"
)

// DefaultCapacity takes 32 MiB. It counts up to 12 GiB of distinct data
// exactly, and more with a standard error below 0.1%.
const DefaultCapacity = 4 << 20

// Counter counts blocks and distinct blocks.
type Counter struct {
	seed   maphash.Seed
	hashes []uint64 // the sample; distinct only after compact
	level  int      // how many top bits of a sampled hash are zero
	blocks int64
}

// NewCounter returns a Counter that keeps at most capacity hashes.
func NewCounter(capacity int) *Counter {
	return &Counter{seed: maphash.MakeSeed(), hashes: make([]uint64, 0, capacity)}
}

// Add counts the blocks of data.
func (c *Counter) Add(data []byte) {
	for block := range slices.Chunk(data, extent.BlockSize) {
		if len(block) < extent.BlockSize { // a pool pads a disk's last block
			block = slices.Concat(block, make([]byte, extent.BlockSize-len(block)))
		}
		c.blocks++
		hash := maphash.Bytes(c.seed, block)
		if bits.LeadingZeros64(hash) < c.level {
			continue
		}
		if c.hashes = append(c.hashes, hash); len(c.hashes) == cap(c.hashes) {
			c.compact()
		}
	}
}

// compact drops repeats, and then thins the sample until a quarter of the table
// is free, which spreads the cost of sorting over many blocks.
func (c *Counter) compact() {
	slices.Sort(c.hashes)
	c.hashes = slices.Compact(c.hashes)
	for len(c.hashes) > cap(c.hashes)/4*3 {
		c.level++
		kept, _ := slices.BinarySearch(c.hashes, 1<<(64-c.level))
		c.hashes = c.hashes[:kept]
	}
}

// Count is what a Counter has seen so far.
type Count struct {
	Blocks   int64
	Distinct int64
	Exact    bool // Distinct was counted, not sampled
}

// Count returns the totals so far.
func (c *Counter) Count() Count {
	c.compact()
	return Count{c.blocks, min(int64(len(c.hashes))<<c.level, c.blocks), c.level == 0}
}
