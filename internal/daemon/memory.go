package daemon

import (
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/hostmemory"
	"vhost-dedup/internal/layout"
)

// AutoMemory returns the budget that "--memory auto" stands for.
func AutoMemory() int64 { return shareOf(hostmemory.Limit()) }

// shareOf is an eighth, since the rest is for guests. It is rounded down, so that the
// little by which the host's RAM differs between boots seldom changes it.
func shareOf(limit int64) int64 {
	const step, most = 64 << 20, 4 << 40
	return min(max(limit/8/step*step, dedup.DefaultMemory), most)
}

// commandMemory is the budget of a command that opens a stopped pool. That may have moved
// to a smaller host since its daemon chose one.
func commandMemory(last layout.Policy) int64 {
	if last.AutoMemory {
		return min(last.Memory, AutoMemory())
	}
	return last.Memory
}
