package daemon

import (
	"testing"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
)

// A expedited pool shows itself by deleting a volume without freeing its block.
func TestOnlyAnInterruptionBeginsThePoolsShutdown(t *testing.T) {
	for interrupted, wantBlocks := range map[bool]int64{false: 0, true: 1} {
		dir := t.TempDir()
		pool := assert.Must(dedup.Open(dir, dedup.Options{Create: true, Memory: dedup.MinMemory}))
		assert.Must(assert.Must(pool.CreateVolume("a", dedup.BlockSize)).WriteAt([]byte("content"), 0))
		m := newManager(pool, nil, cache.New(cache.Off, pool.Fingerprint), layout.Layout{Pool: dir}, nil)
		if interrupted {
			m.interrupt()
		}
		assert.OK(t, m.close())
		assert.OK(t, pool.DeleteVolume("a"))
		assert.Equal(t, "blocks left", pool.Stats().PhysicalBlocks, wantBlocks)
		assert.OK(t, pool.Close())
	}
}
