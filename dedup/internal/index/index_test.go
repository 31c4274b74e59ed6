package index

import (
	"maps"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

// oneShard returns a fingerprint for b. All fall into one shard, so that a few
// thousand stand for a large index.
func oneShard(b core.BlockID) (fp core.Fingerprint) {
	core.LE.PutUint64(fp[:], rand.NewPCG(uint64(b), 7).Uint64()&^(MaxShards-1))
	return fp
}

func (x *Index) has(b core.BlockID) bool {
	_, found := maps.Collect(x.Candidates(oneShard(b)))[b]
	return found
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
	assert.Equal(t, "forgotten", x.Forgotten(), 0)
}

func TestIndexForgetsOldEntriesAtItsBudget(t *testing.T) {
	const slots, n = 16 * slotsPerPage, 50_000
	x := New(slots * 8 * minShards)
	defer x.Free()
	for b := core.BlockID(1); b <= n; b++ {
		if x.Add(oneShard(b), b); b%100 == 0 {
			assert.True(t, "an entry in use is kept", x.has(1))
		}
	}
	entries, bytes := x.Size()
	assert.Equal(t, "bytes", bytes, slots*8)
	assert.Equal(t, "forgotten", x.Forgotten(), n-entries)
	assert.True(t, "compact", bytes <= 10*entries)
	for first := core.BlockID(2); first < n*3/4; first += 2000 {
		kept := 0
		for b := first; b < first+2000; b++ {
			if x.has(b) {
				kept++
			}
		}
		assert.True(t, "the oldest have their share of the sample, like the others", kept > 2000/32 && kept < 2000/8)
	}
	for b := core.BlockID(n - slots/3); b <= n; b++ {
		assert.True(t, "a recent entry is present", x.has(b))
	}
}

func TestForgettingEndsWhenAllEntriesAreAlike(t *testing.T) {
	x := New(1)
	defer x.Free()
	for b := range core.BlockID(3 * slotsPerPage) {
		x.Add(core.Fingerprint{}, 1+b)
	}
	entries, _ := x.Size()
	assert.True(t, "some are left", entries > 0 && entries <= slotsPerPage)
}

// Searches and changes take turns at random, so that the log is found at every length.
func TestAbsenceIsNeverClaimedOfWhatWasAdded(t *testing.T) {
	x := New(1 << 30)
	defer x.Free()
	random := rand.New(rand.NewPCG(1, 2))
	var present [200]bool
	var findings [len(present)]Finding
	claims := 0
	for range 100_000 {
		i := random.IntN(len(present))
		b := core.BlockID(i + 1)
		switch fp := oneShard(b); random.IntN(5) {
		case 0:
			x.Add(fp, b)
			present[i] = true
		case 1:
			x.Remove(fp, b)
			present[i] = false
		case 2:
			findings[i] = x.Search(fp)
		case 3:
			x.Publish()
			assert.True(t, "a published block is found", !present[i] || x.Search(fp).Candidate == b)
		default:
			if x.StillAbsent(fp, findings[i]) {
				claims++
				assert.Equal(t, "present", present[i], false)
			}
		}
	}
	assert.True(t, "the log answers some", claims > 100)
	for i, want := range present {
		assert.Equal(t, "present at the end", x.has(core.BlockID(i+1)), want)
	}
}

func TestSearchesRunBesideChanges(t *testing.T) {
	x := New(1 << 30)
	defer x.Free()
	const n = 20_000
	var published atomic.Uint64
	var searchers sync.WaitGroup
	for range 2 {
		searchers.Go(func() {
			for b := core.BlockID(0); b < n; runtime.Gosched() {
				b = core.BlockID(published.Load())
				if x.Warm(oneShard(b)); b != 0 && x.Search(oneShard(b)).Candidate == 0 {
					t.Errorf("block %d is not found", b)
				}
			}
		})
	}
	for b := core.BlockID(1); b <= n; b++ {
		x.Add(oneShard(b), b)
		x.Publish()
		published.Store(uint64(b))
	}
	searchers.Wait()
	entries, _ := x.Size()
	assert.Equal(t, "entries", entries, n)
}

func TestTagOfZerosIsNotTakenForAnEmptySlot(t *testing.T) {
	x := New(1 << 30)
	defer x.Free()
	x.Add(oneShard(1), 1)
	assert.True(t, "the shard has a table", x.has(1))
	x.Add(core.Fingerprint{}, 2)
	x.Publish()
	assert.Equal(t, "candidate", x.Search(core.Fingerprint{}).Candidate, 2)
}
