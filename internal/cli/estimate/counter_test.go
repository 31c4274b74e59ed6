package estimate

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/extent"
)

// addTwice adds n distinct blocks and then all of them again, so that every
// duplicate is as far from its twin as it can be.
func addTwice(c *Counter, n int) {
	block := make([]byte, extent.BlockSize)
	for i := range 2 * n {
		binary.LittleEndian.PutUint64(block, uint64(i%n+1))
		c.Add(block)
	}
}

func TestCountIsExactWhileItFits(t *testing.T) {
	c := NewCounter(1000)
	addTwice(c, 750)
	if got, want := c.Count(), (Count{Blocks: 1500, Distinct: 750, StoredBytes: 750 * extent.BlockSize, Exact: true}); got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func TestSamplingStaysCloseInFixedMemory(t *testing.T) {
	const capacity, distinct = 8192, 80_000
	c := NewCounter(capacity)
	addTwice(c, distinct)
	// The sample has 5,000 hashes, so 10% is seven standard errors.
	got := c.Count()
	if got.Exact || got.Blocks != 2*distinct || math.Abs(float64(got.Distinct)/distinct-1) > 0.1 {
		t.Errorf("got %+v for %d distinct blocks", got, distinct)
	}
	if cap(c.hashes) != capacity {
		t.Errorf("the table grew to %d", cap(c.hashes))
	}
}

func TestShortLastBlockEqualsItsPaddedForm(t *testing.T) {
	c := NewCounter(16)
	c.Add([]byte{1})
	c.Add(append([]byte{1}, make([]byte, extent.BlockSize-1)...))
	if got := c.Count(); got.Distinct != 1 {
		t.Fatalf("got %+v", got)
	}
}

func TestSampledSizeCountsEachDistinctBlockOnce(t *testing.T) {
	const capacity, writes = 8192, 100
	c := NewCounter(capacity)
	data := make([]byte, extent.PackBytes)
	var want int64
	for i := range 3 * writes {
		// The blocks that compress least come three times, and the others once.
		write := i % writes
		if i >= writes && write < writes/2 {
			continue
		}
		random := rand.NewChaCha8([32]byte{byte(write)})
		clear(data)
		for at := 0; at < len(data); at += extent.BlockSize {
			_, _ = random.Read(data[at:][:40*(write+1)]) // never fails
			if i < writes {
				want += int64(dedup.CompressedSize(data[at:][:extent.BlockSize]))
			}
		}
		c.Add(data)
	}
	// The standard error is about 1.3%.
	if got := c.Count(); got.Exact || math.Abs(float64(got.StoredBytes)/float64(want)-1) > 0.1 {
		t.Errorf("got %+v for %d stored bytes", got, want)
	}
}

func TestThinningLosesNoSurvivor(t *testing.T) {
	c := NewCounter(64)
	addTwice(c, 1000)
	for _, hash := range c.hashes {
		if hash != 0 && c.insert(hash) {
			t.Fatalf("%#x is in the table, but is not found", hash)
		}
	}
}
