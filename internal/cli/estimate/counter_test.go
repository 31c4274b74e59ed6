package estimate

import (
	"encoding/binary"
	"math"
	"testing"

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
	if got, want := c.Count(), (Count{Blocks: 1500, Distinct: 750, Exact: true}); got != want {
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
