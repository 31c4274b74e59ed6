package vhostuser_test

import (
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/memdisk"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/vhostuser"
)

// keepBusy writes through every queue for as long as during runs, and then verifies the disk.
func keepBusy(t *testing.T, v *workload.Volume, during func()) {
	t.Helper()
	var done atomic.Bool
	var group errgroup.Group
	share := len(v.Blocks) / len(v.Queues)
	for i := range v.Queues {
		group.Go(func() error {
			_, err := v.Run(workload.Job{
				Write: true, Random: true, Queue: i, Depth: 1 + i, Start: i * share, End: (i + 1) * share,
				Until: func(int) bool { return done.Load() },
			})
			return err
		})
	}
	func() {
		defer done.Store(true)
		during()
	}()
	assert.OK(t, group.Wait())
	assert.OK(t, v.Verify())
}

func awaitForks(t *testing.T, s *memdisk.Server, want int32) {
	t.Helper()
	assert.Eventually(t, "the device has the forks that it should", func() bool { return s.Forks.Load() == want })
}

func TestBusyRingsMoveToMoreLoopsAndBack(t *testing.T) {
	vhostuser.SetSpreading(t, 0, 0)
	s := start(t)
	v := connect(t, s, frontend.Options{Queues: 6, FirstIndex: 65000})
	keepBusy(t, v, func() {
		for range 3 {
			awaitForks(t, s, 3)
			_, err := v.Size() // any message will do
			assert.OK(t, err)
		}
		awaitForks(t, s, 3)
	})
	v.Close()
	awaitForks(t, s, 0)
	expectNoLines(t, s)
}

func TestQuietRingsReturnToOneLoop(t *testing.T) {
	vhostuser.SetSpreading(t, 0, 10)
	s := start(t)
	v := connect(t, s, frontend.Options{Queues: 2})
	for range 2 {
		keepBusy(t, v, func() { awaitForks(t, s, 1) })
		awaitForks(t, s, 0)
	}
}
