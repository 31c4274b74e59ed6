package blockstore

import (
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestOneVolumesSweepDoesNotStarveAnother(t *testing.T) {
	for volumes, most := range map[int]int{1: maxStreak, 2: 4 * maxStreak} {
		r, busy := &windowReader{head: 10 * maxWindow}, make([]core.Meter, volumes)
		late := &window{lo: maxWindow, volume: &core.Meter{}, waiting: []*IO{nil}}
		r.windows = []*window{late}
		for turn := 0; ; turn++ {
			r.windows = append(r.windows, &window{lo: r.head, hi: r.head + 1, volume: &busy[turn%volumes], waiting: []*IO{nil}})
			if r.next() == late {
				break
			}
			assert.True(t, "it gets its turn", turn < most)
			r.windows = r.windows[:1]
		}
	}
}
