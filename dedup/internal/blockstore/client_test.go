package blockstore

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// A stream of large duplicate writes is hashed without end, and adds nothing to a few new blocks.
func TestWritesGatherOnlyForSoLong(t *testing.T) {
	for _, c := range []struct {
		arriving, hashing bool
		passes            int
	}{{false, false, 1}, {true, false, gatherPasses}, {false, true, hashingPasses}, {true, true, hashingPasses}} {
		d, passes := Client{writes: []*IO{{}}}, 1
		for passes < 1000 && d.gathers(c.arriving, c.hashing) {
			passes++
		}
		assert.Equal(t, "passes", passes, c.passes)
	}
}
