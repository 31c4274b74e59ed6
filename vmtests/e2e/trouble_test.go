package e2e

import (
	"bytes"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	nbd "vhost-dedup/internal/testkit/nbdclient"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// fullRig has a pool with no reserve, which the volume "filler" fills.
func fullRig(t *testing.T, whenFull string) rig {
	r := newRig(t, "--max-data", "4M", "--when-full", whenFull, "--stats-interval", "50ms", "--compression", "off")
	r.cli("volume", "create", "filler", "4M")
	filler := r.nbd("filler")
	r.must(filler.Put(0, random(4<<20)))
	r.must(filler.Close())
	return r
}

func (r rig) awaitLackOfRoom(n int64) {
	r.Helper()
	r.eventually("the writes wait for room", func() bool { return r.stats().Volumes[0].Blocked[control.CauseNoSpace] == n })
}

func TestFailedWritesShowWithTheirCause(t *testing.T) {
	r := fullRig(t, "fail")
	r.cli("volume", "create", "disk", "4M")
	c := r.nbd("disk")
	assert.Fails(t, c.Put(0, random(blockSize)), syscall.ENOSPC)
	r.expectSaid(r.output("stats"), "FULL", "writes that need space fail", "disk: 1 request (the pool is full)")
	r.expectSaid(r.output("volume", "info", "disk"), "FAILED", "Last failure", "--max-data")
	r.eventually("the log has it", func() bool { return strings.Contains(r.daemon.Log(), `"failed":{"no_space":1}`) })
	r.background(func(func() bool) error { _ = c.Put(0, random(blockSize)); return nil })
	r.eventually("top has it", func() bool {
		return strings.Contains(r.output("top", "--count", "1", "--interval", "100ms"), "FAILED  disk:")
	})
}

// Writes wait on the first queue while the front end and the daemon go through all that drains a ring.
func TestWritesWaitForRoomThroughPausesAndRestarts(t *testing.T) {
	const writes = 20
	r := fullRig(t, "wait")
	options := frontend.Options{Queues: 2, Reconnect: true}
	v := r.create("disk", workload.MiB, options)
	q, pages := v.Queues[0], v.RAM.Alloc(writes*blockSize)
	for i := range writes {
		v.Blocks[i] = pattern.New()
		v.Blocks[i].Fill(pages.Page(i).Bytes)
		r.must(q.Submit(i, frontend.Request{Type: frontend.Write, Offset: int64(i) * blockSize, Data: pages.Page(i)}))
	}
	r.must(q.Kick())
	for name, happen := range map[string]func(){
		"a pause":   func() { r.must(v.Pause()); r.awaitLackOfRoom(0); r.must(v.Resume()) },
		"a restart": func() { r.must(r.daemon.Restart(t.Context())); r.must(v.Reconnect()) },
		"a crash":   func() { r.killAndStart(); r.must(v.Reconnect()) },
	} {
		r.awaitLackOfRoom(writes)
		happen()
		_, err := v.Run(workload.Job{Queue: 1, Start: writes})
		r.must(err)
		r.must(v.Queues[1].Do(frontend.Request{Type: frontend.Flush}))
		assert.True(t, "the writes have no answer after "+name, !q.Ready())
	}
	r.awaitLackOfRoom(writes)
	r.expectSaid(r.output("stats"), "writes that need space wait", "WAITING", "disk: 20 requests (the pool is full)")
	r.eventually("the log has it", func() bool { return strings.Contains(r.daemon.Log(), `"waiting_for":{"no_space":20}`) })
	r.expectSaid(r.daemon.Log(), "wait until the pool has room")
	assert.True(t, "the log calls none a failure", !strings.Contains(r.daemon.Log(), "write failed"))

	log := assert.Must(v.NewLog())
	defer log.Close()
	r.must(v.Log(log))
	r.must(v.Pause())
	options.Stopped = true
	target := r.attach("disk", v.Blocks, options)
	target.Disk.Load(v.Disk)
	r.must(target.Resume())
	r.awaitLackOfRoom(writes)

	r.cli("volume", "delete", "filler")
	for range writes {
		_, status, err := target.Queues[0].Next()
		assert.True(t, "the write succeeds", status == frontend.OK && err == nil)
	}
	r.must(target.Verify())
	r.awaitLackOfRoom(0)
	assert.Equal(t, "failures", r.stats().Volumes[0].Errors, 0)
	r.checkPool()
}

func TestNBDWriteWaitsForRoomThatItsOwnClientMakes(t *testing.T) {
	r := fullRig(t, "wait")
	r.cli("volume", "resize", "filler", "8M")
	c, write := r.nbd("filler"), nbd.Request{Command: nbd.Write, Offset: 5<<20 + 1, Data: random(100_000)}
	r.must(c.Send(write))
	r.awaitLackOfRoom(1)
	r.must(r.daemon.Restart(t.Context()))
	r.must(c.AwaitHangUp())

	c = r.nbd("filler")
	r.must(c.Send(write))
	r.awaitLackOfRoom(1)
	r.must(c.Send(nbd.Request{Command: nbd.Trim, Length: 1 << 20}))
	for range 2 {
		assert.Equal(t, "the error", assert.Must(c.Receive(write)).Errno, 0)
	}
	assert.True(t, "the data is there", bytes.Equal(assert.Must(c.Get(write.Offset, len(write.Data))), write.Data))
}

func TestPullOnDemandFetchesOnlyWhatIsRead(t *testing.T) {
	const blocks = 32 * workload.MiB
	first := newStoreRig(t)
	content := first.pushed(blocks).Blocks
	r := first.anotherHost("--compression", "off")
	r.cli("volume", "pull", "disk", "brief", "--on-demand")
	r.cli("volume", "delete", "brief")
	r.eventually("its pin is released", func() bool { return strings.TrimSpace(r.output("store", "pins", "--json")) == "[]" })
	r.cli("volume", "pull", "disk", "--on-demand")
	c := r.nbd("disk")
	r.expectOverNBD(c, content[:1])
	r.must(c.Put(16<<20, random(blockSize)))
	r.eventually("a piece, and the one after it, are fetched", func() bool { return r.stats().LazyBlocks == 2*workload.MiB })
	r.expectSaid(strings.Join(strings.Fields(r.output("stats")), " "), "Lazy 2 MiB more", "Saved 0 B (0.0%)")
	assert.Equal(t, "blocks fetched", r.stats().LazyBlocks, 2*workload.MiB)

	r.cli("volume", "pull", "disk", "whole")
	r.awaitFill("disk")
	r.expectOverNBD(r.nbd("whole"), content)
	assert.Equal(t, "blocks that count as lazy", r.stats().LazyBlocks, 0)
}
