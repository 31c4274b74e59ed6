package index

import (
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

// oneShard returns a fingerprint for b. All fall into one shard, so that a few
// thousand stand for a large index.
func oneShard(b core.BlockID) (fp core.Fingerprint) {
	core.LE.PutUint64(fp[:], rand.NewPCG(uint64(b), 7).Uint64()&^(maxShards-1))
	return fp
}

func (x *Index) has(b core.BlockID) bool {
	return slices.Contains(slices.Collect(x.Candidates(oneShard(b))), b)
}

func TestIndexTakesAtMostTenBytesPerEntry(t *testing.T) {
	x := New(1 << 30)
	defer x.Free()
	const n = 100_000
	compact := func() {
		if entries, bytes := x.Size(); bytes > 10*entries+2*core.BlockSize {
			t.Fatalf("%d entries take %d bytes", entries, bytes)
		}
	}
	for b := core.BlockID(1); b <= n; b++ {
		if x.Add(oneShard(b), b); b%100 == 0 {
			compact()
		}
	}
	for b := core.BlockID(1); b <= n; b++ {
		if b%5 != 0 {
			x.Remove(oneShard(b), b)
		} else if b%100 == 0 {
			compact()
		}
	}
	for b := core.BlockID(1); b <= n; b++ {
		assert.Equal(t, "present", x.has(b), b%5 == 0)
	}
	assert.Equal(t, "forgotten", x.forgotten, 0)
}

func TestIndexForgetsOldEntriesAtItsBudget(t *testing.T) {
	const slots, n = 16 * slotsPerPage, 50_000
	x := New(slots * 8 * minShards)
	defer x.Free()
	for b := core.BlockID(1); b <= n; b++ {
		if x.Add(oneShard(b), b); b%500 == 0 {
			assert.True(t, "an entry in use is kept", x.has(1))
		}
	}
	entries, bytes := x.Size()
	assert.Equal(t, "bytes", bytes, slots*8)
	assert.Equal(t, "forgotten", x.forgotten, n-entries)
	assert.True(t, "compact", bytes <= 10*entries)
	assert.Equal(t, "an old entry is present", x.has(2), false)
	for b := core.BlockID(n - slots/2); b <= n; b++ {
		assert.True(t, "a recent entry is present", x.has(b))
	}
}
