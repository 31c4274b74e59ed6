package compact

import (
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

func TestGatheringInAFullPoolTakesFewExtentsAtATime(t *testing.T) {
	assert.Equal(t, "extents with room", extentsToGather(15*space.ExtentBlocks), 15)
	assert.Equal(t, "extents with ample room", extentsToGather(10_000*space.ExtentBlocks), 10_000)
	assert.Equal(t, "extents without", extentsToGather(0), 4)
}

func TestExtentsWithScatteredIDsWaitToShareTheSearch(t *testing.T) {
	near, far := space.Backref{Extent: 1}, space.Backref{Extent: 2}
	near.Include(1000)
	for i := range core.BlockID(100) {
		far.Include(1000 + i*idsPerExtent/10)
	}
	assert.True(t, "one is not worth it", slices.Equal(affordable([]space.Backref{far, near}), []space.Backref{near}))
	assert.Equal(t, "of ten", len(affordable(slices.Repeat([]space.Backref{far}, 10))), 10)
}
