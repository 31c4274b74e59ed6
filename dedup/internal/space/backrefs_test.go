package space

import (
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestBackrefIncludesEveryIDAndLittleElse(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 200 {
		const clusterIDs = 1000
		var r Backref
		var given []core.BlockID
		clusters := 1 + round%(2*idRanges)
		for range 100 {
			id := core.BlockID(random.IntN(clusters)<<30 + random.IntN(clusterIDs))
			given = append(given, id)
			r.Include(id)
		}
		ids, width := r.AppendIDs(nil), core.BlockID(0)
		for _, id := range given {
			assert.True(t, "it is included", slices.ContainsFunc(ids, func(r IDRange) bool { return r.Lo <= id && id < r.Hi }))
		}
		for _, r := range ids {
			width += r.Hi - r.Lo
		}
		assert.True(t, "a few clusters stay apart", clusters > idRanges || width <= idRanges*(clusterIDs+idUnit))
	}
}
