package daemon

import (
	"testing"

	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
)

func TestAutoMemoryIsAnEighthWithinItsBounds(t *testing.T) {
	for limit, want := range map[int64]int64{0: 512 << 20, 2 << 30: 512 << 20, 96 << 30: 12 << 30, 16<<30 - 1<<20: 1984 << 20, 1 << 60: 4 << 40} {
		assert.Equal(t, "the budget", shareOf(limit), want)
	}
}

func TestCommandTakesNoMoreThanAutoWouldOnItsOwnHost(t *testing.T) {
	const huge = 4 << 40
	assert.Equal(t, "after auto", commandMemory(layout.Policy{Memory: huge, AutoMemory: true}), AutoMemory())
	assert.Equal(t, "after a size", commandMemory(layout.Policy{Memory: huge}), huge)
}
