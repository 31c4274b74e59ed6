package control

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestFullListOfLossesStillCoversThemAll(t *testing.T) {
	const ranges = MaxLostRanges + 10
	var loss Loss
	for i := range int64(ranges) {
		loss.Add(Range{10 * i, 1})
		loss.Add(Range{10*i + 1, 1})
		assert.Equal(t, "merged", loss.LastRangeMerged, i >= MaxLostRanges)
	}
	assert.Equal(t, "ranges", len(loss.LostRanges), MaxLostRanges)
	assert.Equal(t, "the last", loss.LostRanges[MaxLostRanges-1], Range{10 * (MaxLostRanges - 1), 102})
	assert.Equal(t, "bytes", loss.LostBytes, 2*ranges)
}
