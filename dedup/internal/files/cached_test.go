package files

import (
	"testing"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

// twoFaced reads one byte through the cache, and two from the disk.
type twoFaced struct{ diskio.File }

func (twoFaced) ReadAt([]byte, int64) (int, error)       { return 1, nil }
func (twoFaced) ReadUncached([]byte, int64) (int, error) { return 2, nil }

func TestOnlyTheReplayOfAnUpgradeReadsThroughTheCache(t *testing.T) {
	var f Files
	f.Tables[pager.Maps] = twoFaced{}
	f.useCache()
	during := assert.Must(f.Tables[pager.Maps].ReadUncached(nil, 0))
	f.BypassCache()
	assert.Equal(t, "reads during replay and after", [...]int{during, assert.Must(f.Tables[pager.Maps].ReadUncached(nil, 0))}, [...]int{1, 2})
}
