package space

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestSearchFindsWhatAScanWouldAndThenLooksNoFurther(t *testing.T) {
	const regions = 150
	s, random := New(nil, make([]byte, regions*RegionStateSize), 0), rand.New(rand.NewPCG(1, 2))
	for range 200 {
		for range random.IntN(20) {
			r := s.change(random.Uint64N(regions))
			r.backed, r.used = random.Uint64()&random.Uint64(), 15*ExtentBlocks+random.Uint32N(2*ExtentBlocks)
			r.occupied = []uint64{r.backed, r.backed & random.Uint64(), ^uint64(0)}[random.IntN(3)]
		}
		of, from := class(random.IntN(int(withExtent)+1)), extentID(random.IntN(regions*regionExtents))
		var want []extentID
		for i := range extentID(regions * regionExtents) {
			if e := (from + i) % (regions * regionExtents); e != 0 && s.regions[e.region()].offers(of)&e.bit() != 0 {
				want = append(want, e)
			}
		}
		assert.True(t, fmt.Sprintf("class %d from %d", of, from), slices.Equal(slices.Collect(s.search(from, of)), want))
		left := slices.Collect(s.candidates.between(0, regions, of))
		for i, r := range slices.Backward(left) {
			assert.True(t, "only those that belong are left", s.regions[r].offers(of) != 0)
			before, found := s.candidates.before(r, of)
			assert.True(t, "the one before", found == (i > 0) && (!found || before == left[i-1]))
		}
		assert.True(t, "the state follows", slices.Equal(slices.Collect(decode(s.State())), s.regions))
	}
}
