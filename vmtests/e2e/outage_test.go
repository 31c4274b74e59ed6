package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
)

func (r storeRig) awaitWaiting(n int64) {
	r.Helper()
	r.eventually("the reads wait for the store", func() bool { return r.stats().StoreReadsWaiting == n })
}

// Two reads wait on the first queue, with a completed write between them, while the
// front end and the daemon go through all that drains a ring.
func TestOutageHoldsUpOnlyTheReadsThatNeedTheStore(t *testing.T) {
	const blocks = 4 * workload.MiB
	first := newStoreRig(t)
	content := first.pushed(blocks).Blocks
	r := first.anotherHost()
	endOutage := r.pullAndCutOff()
	options := frontend.Options{Queues: 2, Reconnect: true}
	v := r.attach("disk", content, options)
	q, pages := v.Queues[0], v.RAM.Alloc(3*blockSize)
	r.must(q.Submit(0, frontend.Request{Type: frontend.Read, Data: pages.Page(0)}))
	r.must(q.Submit(2, frontend.Request{Type: frontend.Write, Offset: 7 * blockSize, Data: pages.Page(2)}))
	r.must(q.Submit(1, frontend.Request{Type: frontend.Read, Offset: workload.MiB * blockSize, Data: pages.Page(1)}))
	r.must(q.Kick())
	tag, status, err := q.Next()
	assert.True(t, "the write completes", tag == 2 && status == frontend.OK && err == nil)

	for _, event := range []struct {
		name   string
		happen func()
	}{
		{"a change of memory", func() { r.must(v.Conn().SetMemory(v.Regions()...)) }},
		{"a pause", func() { r.must(v.Pause()); r.awaitWaiting(0); r.must(v.Resume()) }},
		{"a disconnect", func() { r.must(v.Reconnect()) }},
		{"a restart", func() { r.must(r.daemon.Restart(t.Context())); r.must(v.Reconnect()) }},
		{"a crash", func() { r.must(r.daemon.Kill()); r.must(r.daemon.Start(t.Context())); r.must(v.Reconnect()) }},
	} {
		r.awaitWaiting(2)
		event.happen()
		for _, write := range []bool{true, false} {
			_, err := v.Run(workload.Job{Write: write, Queue: 1, Start: blocks - 16})
			r.must(err)
		}
		r.must(v.Queues[1].Do(frontend.Request{Type: frontend.Flush}))
		assert.True(t, "the reads have no answer after "+event.name, !q.Ready())
	}
	r.awaitWaiting(2)
	r.eventually("the outage shows", func() bool { return r.stats().StoresUnreachable == 1 && r.info("disk").StoreError != "" })
	r.eventually("it is logged", func() bool { return strings.Contains(r.daemon.Log(), "the store does not answer") })

	// A migration takes only the guest's memory along, so the requests must be there.
	log := assert.Must(v.NewLog())
	defer log.Close()
	r.must(v.Log(log))
	r.awaitWaiting(2)
	r.must(v.Pause())
	options.Stopped = true
	target := r.attach("disk", v.Blocks, options)
	target.Disk.Load(v.Disk)
	r.must(target.Resume())
	r.awaitWaiting(2)

	endOutage()
	for range 2 {
		tag, status, err := target.Queues[0].Next()
		assert.True(t, "the read succeeds", status == frontend.OK && err == nil)
		assert.True(t, "it has the data", content[tag*workload.MiB].Matches(target.RAM.Bytes[pages.Page(tag).Address-v.RAM.Address:]))
	}
	r.awaitFill("disk")
	assert.True(t, "no request is answered twice", !target.Queues[0].Ready())
	stats := r.stats()
	assert.True(t, "none has failed", stats.Volumes[0].Errors == 0 && stats.BlocksReadRemote > 0)
	r.eventually("the outage is over", func() bool { return r.stats().StoresUnreachable == 0 })
	r.checkPool()
}

func TestVolumesCanBeGivenUpDuringAnOutage(t *testing.T) {
	first := newStoreRig(t)
	content := first.pushed(workload.MiB).Blocks
	r := first.anotherHost()
	endOutage := r.pullAndCutOff()
	export := r.daemon.Command(t.Context(), "volume", "export", "disk", r.dir+".img")
	r.must(export.Start())
	r.eventually("the export waits", func() bool { return r.stats().StoreReadsWaiting > 0 })
	r.must(export.Process.Signal(os.Interrupt))
	assert.True(t, "the export fails", export.Wait() != nil)
	r.awaitWaiting(0)

	v := r.attach("disk", content, frontend.Options{})
	r.must(v.Queues[0].Submit(0, frontend.Request{Type: frontend.Read, Data: v.RAM.Alloc(blockSize)}))
	r.must(v.Queues[0].Kick())
	r.awaitWaiting(1)
	r.cli("volume", "delete", "disk", "--force")
	r.must(r.daemon.Restart(t.Context()))
	endOutage()
	r.awaitNoSecrets()
	assert.Equal(t, "pins", strings.TrimSpace(r.output("store", "pins", "--json")), "[]")
}

func TestPinKeepsAForgottenVersionOfAStoreThatMoves(t *testing.T) {
	first := newStoreRig(t)
	content := first.pushed(workload.MiB).Blocks
	r, dead := first.anotherHost(), first.anotherHost()
	endOutage := dead.pullAndCutOff()
	r.must(dead.daemon.Stop())
	endOutage()
	r.pullAndCutOff()
	r.dir += "-away"
	r.daemon.Env = []string{r.daemon.Env[1], "VHOST_DEDUP_STORE=" + r.dir}
	r.cli("store", "forget", "disk")
	r.cli("store", "prune")
	r.cli("store", "refresh")
	r.must(r.attach("disk", content, frontend.Options{}).Verify())

	var pins []struct{ ID, Holder string }
	r.eventually("only the dead host's pin is left", func() bool {
		r.must(json.Unmarshal([]byte(r.output("store", "pins", "--json")), &pins))
		return len(pins) == 1
	})
	assert.True(t, "the pin names its pool", strings.HasSuffix(pins[0].Holder, dead.daemon.Pool))
	r.cli("store", "unpin", pins[0].ID)
	r.cli("store", "prune")
	assert.Equal(t, "packs", len(r.packs()), 0)
}
