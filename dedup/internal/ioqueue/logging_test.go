package ioqueue

import (
	"testing"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestOnlyWhatIsLikelyToBeFlushedSoonIsLogged(t *testing.T) {
	for name, c := range map[string]struct {
		before, request int64 // blocks; before is negative without a flush
		seeks           bool
		want            int
	}{
		"no flush yet":                {-1, 1, false, 0},
		"after a small flush":         {2, 1, false, fewBlocks},
		"the same on a disk":          {100, 1, true, blockstore.SeekBlocks},
		"after a large flush":         {100, 1, false, recordBlocks},
		"a stream after a large one":  {1000, 32, true, 0},
		"a request that is too large": {2, 64, false, 0},
	} {
		h, logged := flushHistory{current: c.before}, 0
		if c.before >= 0 {
			h.noteFlush()
		}
		for range 1000 {
			if h.noteBlock(c.request*core.BlockSize, c.seeks) {
				logged++
			}
		}
		assert.Equal(t, name, logged, c.want)
	}
}
