package e2e

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

const (
	migrantBlocks = 2 * workload.MiB
	exitConflict  = 4
)

// twoHosts returns the guest of a full volume "disk" that a has sent and b has received.
func twoHosts(t *testing.T) (a, b storeRig, v *workload.Volume) {
	t.Helper()
	a = newStoreRig(t)
	b = a.anotherHost()
	v = a.create("disk", migrantBlocks, frontend.Options{})
	a.must(v.Fill(nil))
	a.cli("volume", "send", "disk")
	b.cli("volume", "receive", "disk")
	return a, b, v
}

// incoming connects the target of a migration.
func (r rig) incoming(name string) *workload.Volume {
	r.Helper()
	v := r.attach(name, nil, frontend.Options{Stopped: true})
	v.Buffer(0) // where the source has it
	return v
}

// load gives a target the memory of a source that has stopped.
func load(target, source *workload.Volume) {
	target.Disk.Load(source.Disk)
	target.Blocks = slices.Clone(source.Blocks)
}

func (r rig) scribble(v *workload.Volume) {
	r.Helper()
	_, err := v.Run(workload.Job{Write: true, Random: true, Depth: 4, Until: count(16), Seed: uint64(pattern.New())})
	r.must(err)
}

func (r rig) startLogging(v *workload.Volume) {
	r.Helper()
	r.must(v.Log(assert.Must(v.NewLog())))
}

// moveTo migrates a guest that writes meanwhile, and leaves the source connected.
func (r rig) moveTo(to rig, name string, source *workload.Volume) *workload.Volume {
	r.Helper()
	target := to.incoming(name)
	r.startLogging(source)
	r.scribble(source)
	r.must(source.Pause())
	load(target, source)
	r.must(target.Resume())
	return target
}

// insist starts a stopped disk as QEMU does, which dials again if it is refused.
func (r rig) insist(v *workload.Volume) {
	r.Helper()
	if v.Resume() != nil {
		r.eventually("the disk starts", func() bool { return v.Reconnect() == nil })
	}
}

// outage makes the store look unmounted.
func (r storeRig) outage() (end func()) {
	r.Helper()
	r.must(os.Rename(r.dir, r.dir+"-away"))
	return func() { r.must(os.Rename(r.dir+"-away", r.dir)) }
}

func (r storeRig) volume(name string) control.Volume {
	r.Helper()
	return assert.Must(r.client().Volume(r.Context(), name))
}

func (r storeRig) versions() (list []control.Version) {
	r.Helper()
	r.must(json.Unmarshal([]byte(r.output("store", "list", "--json")), &list))
	return list
}

func (r storeRig) names() string {
	r.Helper()
	var names []string
	for _, v := range assert.Must(r.client().Volumes(r.Context())) {
		names = append(names, v.Name)
	}
	return strings.Join(names, " ")
}

// persist repeats a command that waits only so long for another host.
func (r storeRig) persist(what string, args ...string) (out string) {
	r.Helper()
	r.eventually(what, func() bool {
		var err error
		out, err = r.daemon.Run(r.Context(), args...)
		return err == nil
	})
	return out
}

func (r storeRig) deleteOnceFilled() {
	r.Helper()
	r.persist("the stale copy can be deleted", "volume", "delete", "disk")
}

// awaitOffer needs a VM that has stopped. Only an offer then changes what was sent.
func (r storeRig) awaitOffer(before control.Volume) {
	r.Helper()
	r.eventually("the volume is on offer", func() bool { return !r.volume("disk").Sent.Equal(before.Sent) })
}

func (r rig) expectSaid(text string, words ...string) {
	r.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			r.Fatalf("%q is not in: %s", word, text)
		}
	}
}

// expectStale checks that no command writes the copy of "disk", and that each says why.
func (r storeRig) expectStale(owner storeRig) {
	r.Helper()
	for _, command := range [][]string{{"resize", "disk", "8M"}, {"rollback", "disk", "old"}, {"stay", "disk"}} {
		r.expectSaid(r.fails(exitConflict, append([]string{"volume"}, command...)...), owner.daemon.Pool, "stale")
	}
}

func (r rig) expectNoBoot(why string) {
	r.Helper()
	r.refuses(r.incoming("disk").Disk, why)
}

func (r rig) quit(v *workload.Volume) {
	r.Helper()
	r.must(v.Conn().Close())
	r.eventually("the VM is gone", func() bool { return !assert.Must(r.client().Volume(r.Context(), "disk")).Attached })
}
