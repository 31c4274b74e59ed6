package compact

import (
	"testing"

	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

func TestGatheringInAFullPoolTakesFewExtentsAtATime(t *testing.T) {
	assert.Equal(t, "extents with room", extentsToGather(15*space.ExtentBlocks), 15)
	assert.Equal(t, "extents with ample room", extentsToGather(10_000*space.ExtentBlocks), 10_000)
	assert.Equal(t, "extents without", extentsToGather(0), 4)
}
