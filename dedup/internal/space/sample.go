package space

import (
	"math/bits"

	"vhost-dedup/dedup/internal/core"
)

// sampleRegions are looked at for one sample.
const sampleRegions = 64

// Sample returns the first block of an extent in use, which a random number chooses, or
// zero. It needs no page. Writers begin an extent there, so reading it reaches the disk.
func (s *Space) Sample(random uint64) core.PBN {
	for i := range uint64(min(len(s.regions), sampleRegions)) {
		region, turn := (random/regionExtents+i)%uint64(len(s.regions)), int(random%regionExtents)
		if mask := bits.RotateLeft64(s.regions[region].occupied, -turn); mask != 0 {
			return (extentID(region)*regionExtents + extentID((turn+bits.TrailingZeros64(mask))%regionExtents)).first()
		}
	}
	return 0
}
