package dedup

import (
	"syscall"
	"testing"
	"time"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func withQuickCommits(r *rig) { withIntentLog(r); r.limits.QuickSync = time.Hour }

// writeAndIdle writes a block, and polls as an event loop does before the guest's next request.
func (c committer) writeAndIdle(block int) {
	c.write(block, distinct(block, 1))
	for c.queue.Poll() {
		continue
	}
}

func TestExpectedFlushIsCommittedBeforeItComes(t *testing.T) {
	r := newRig(t, Options{}, withQuickCommits)
	c := r.committer(r.createSynced("v"))
	syncs := r.count(fakedisk.Sync)
	c.writeAndIdle(0)
	assert.Equal(t, "syncs for a guest that is not known to flush", syncs[files.IntentName], 0)

	c.commit(1, 1, 10)
	syncs = r.count(fakedisk.Sync)
	c.writeAndIdle(11)
	assert.Equal(t, "syncs before the flush", syncs[files.IntentName], 1)
	assert.OK(t, c.do(Request{Op: OpFlush}, nil))
	assert.Equal(t, "syncs with it", syncs[files.IntentName], 1)

	for block := 12; block < 20; block++ {
		c.writeAndIdle(block)
	}
	assert.Equal(t, "syncs after the guest has stopped flushing", syncs[files.IntentName], 2)
	assert.OK(t, c.do(Request{Op: OpFlush}, nil))
	c.close()
	r.powerCut()
	expect(t, r.volume("v"), 0, distinct(0, 20))
}

func TestFlushReportsAnEarlyCommitThatFailed(t *testing.T) {
	r := newRig(t, Options{}, withQuickCommits)
	c := r.committer(r.createSynced("v"))
	c.commit(0, 0, 10)
	failures := 0
	r.disk.SetHook(func(call fakedisk.Call, _ string) error {
		if call != fakedisk.Sync {
			return nil
		}
		failures++
		return syscall.EIO
	})
	c.writeAndIdle(10)
	r.disk.SetHook(nil)
	assert.Equal(t, "syncs that failed before the flush", failures, 1)
	assert.True(t, "the flush fails", c.do(Request{Op: OpFlush}, nil) != nil)
	c.close()
	r.restart()
}
