package index

import (
	"maps"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

// filled returns an index whose first shard has so many slots, and was given n blocks.
func filled(t testing.TB, slots int64, n core.BlockID) *Index {
	x := New(slots * 8 * minShards)
	t.Cleanup(x.Free)
	for b := range n {
		x.Add(oneShard(1+b), 1+b)
	}
	x.Publish()
	return x
}

func TestRestoredShardForgetsTheSameEntries(t *testing.T) {
	const slots, n = 16 * slotsPerPage, 50_000
	x, restored := filled(t, slots, n), filled(t, slots, 0)
	image := assert.Must(x.AppendImage(nil, 0))
	assert.OK(t, restored.Restore(image, 0))
	entries, _ := x.Size()
	assert.True(t, "an entry takes at most 6 bytes", int64(len(image)) <= 6*entries)
	for b := core.BlockID(n + 1); b < n+slots/2; b++ {
		x.Add(oneShard(b), b)
		restored.Add(oneShard(b), b)
	}
	for b := range core.BlockID(n + slots/2) {
		assert.True(t, "both have it, or neither", maps.Equal(maps.Collect(x.Candidates(oneShard(b))), maps.Collect(restored.Candidates(oneShard(b)))))
	}
}

func TestSmallerIndexKeepsTheRecentEntriesAndASample(t *testing.T) {
	const slots, n = 8 * slotsPerPage, 28_000
	x := filled(t, slots, 0)
	assert.OK(t, x.Restore(assert.Must(filled(t, 8*slots, n).AppendImage(nil, 0)), 0))
	assert.Equal(t, "bytes", x.Bytes() <= slots*8, true)
	old := 0
	for b := range core.BlockID(2000) {
		assert.True(t, "a recent entry is present", b >= 500 || x.has(n-b))
		if x.has(1 + b) {
			old++
		}
	}
	assert.True(t, "the oldest have their share of the sample", old > 2000/32)
}

func TestAdditionsAreRecordedAheadOfRemovals(t *testing.T) {
	x, replayed := filled(t, 16*slotsPerPage, 0), filled(t, 16*slotsPerPage, 0)
	assert.OK(t, x.KeepChanges(1000*ChangeSize))
	x.Record(true)
	for b := range core.BlockID(5000) {
		x.Remove(oneShard(1+b), 1+b)
	}
	for b := range core.BlockID(400) {
		x.Add(oneShard(1+b), 1+b)
	}
	changes, skipped := x.TakeChanges(nil, 1000)
	replayed.Replay(changes)
	entries, _ := replayed.Size()
	assert.True(t, "all additions are there", entries == 400 && skipped > 0 && !x.Overflowed())
}

func FuzzRestore(f *testing.F) {
	f.Add(assert.Must(filled(f, slotsPerPage, 100).AppendImage(nil, 0)))
	noise := make([]byte, 500)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	f.Add(append([]byte{100, 20, 1, 1}, noise...))
	f.Fuzz(func(t *testing.T, saved []byte) {
		x := filled(t, slotsPerPage, 300)
		_ = x.Restore(saved, 0)
		x.Replay(saved)
		x.Add(oneShard(1000), 1000)
		assert.True(t, "the index still works within its budget", x.has(1000) && x.Bytes() <= slotsPerPage*8*minShards)
	})
}
