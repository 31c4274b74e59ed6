package check

import (
	"testing"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestFullListStillNamesEveryVolume(t *testing.T) {
	var list []Range
	for _, name := range []string{"a", "b"} {
		v := &catalog.Volume{Name: name, Size: 1 << 30}
		for i := range core.LBN(MaxFindings + 1) {
			list = AddRange(list, v, core.Span{Lo: 2 * i, Hi: 2*i + 1})
		}
	}
	assert.Equal(t, "ranges", len(list), MaxFindings+1)
	assert.Equal(t, "the last", list[MaxFindings], Range{"b", 0, core.BlockSize})
}
