package dedup

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// oneShard returns a fingerprint for b. All fall into one shard, so that a few
// thousand stand for a large index.
func oneShard(b pbn) (fp Fingerprint) {
	le.PutUint64(fp[:], rand.NewPCG(uint64(b), 7).Uint64()&^(maxShards-1))
	return fp
}

func (x *index) has(b pbn) bool { return slices.Contains(slices.Collect(x.candidates(oneShard(b))), b) }

func TestIndexTakesAtMostTenBytesPerEntry(t *testing.T) {
	x := newIndex(1 << 30)
	defer x.free()
	const n = 100_000
	compact := func() {
		if entries, bytes := x.size(); bytes > 10*entries+2*BlockSize {
			t.Fatalf("%d entries take %d bytes", entries, bytes)
		}
	}
	for b := pbn(1); b <= n; b++ {
		if x.add(oneShard(b), b); b%100 == 0 {
			compact()
		}
	}
	for b := pbn(1); b <= n; b++ {
		if b%5 != 0 {
			x.remove(oneShard(b), b)
		} else if b%100 == 0 {
			compact()
		}
	}
	for b := pbn(1); b <= n; b++ {
		equal(t, "present", x.has(b), b%5 == 0)
	}
	equal(t, "forgotten", x.forgotten, 0)
}

func TestIndexForgetsOldEntriesAtItsBudget(t *testing.T) {
	const slots, n = 16 * slotsPerPage, 50_000
	x := newIndex(slots * 8 * minShards)
	defer x.free()
	for b := pbn(1); b <= n; b++ {
		if x.add(oneShard(b), b); b%500 == 0 {
			equal(t, "an entry in use is kept", x.has(1), true)
		}
	}
	entries, bytes := x.size()
	equal(t, "bytes", bytes, slots*8)
	equal(t, "forgotten", x.forgotten, n-entries)
	equal(t, "compact", bytes <= 10*entries, true)
	equal(t, "an old entry is present", x.has(2), false)
	for b := pbn(n - slots/2); b <= n; b++ {
		equal(t, "a recent entry is present", x.has(b), true)
	}
}

func TestForgottenBlocksAreStillFreed(t *testing.T) {
	r := newRig(t, Options{})
	r.blocks.index.maxSlots = slotsPerPage
	r.hash = func(block []byte) Fingerprint { return oneShard(pbn(le.Uint64(block))) }
	v := r.create("v")
	write(t, v, 0, distinct(0, 2000))
	equal(t, "the stats say so", r.Stats().IndexForgotten > 1000, true)
	write(t, v, 2000, distinct(0, 10))
	equal(t, "physical blocks", r.Stats().PhysicalBlocks, 2010)
	expect(t, v, 0, distinct(0, 2000))
	ok(t, r.DeleteVolume("v"))
	s := r.Stats()
	equal(t, "physical blocks and index entries", s.PhysicalBlocks+s.IndexEntries, 0)
}
