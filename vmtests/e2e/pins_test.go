package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

func (r storeRig) pins() []string {
	return assert.Must(filepath.Glob(filepath.Join(r.dir, "pins", "*")))
}

func (r storeRig) copyDir(from, to string) {
	r.Helper()
	r.must(os.RemoveAll(to))
	r.must(exec.CommandContext(r.Context(), "cp", "-a", from, to).Run())
}

func (r storeRig) awaitNoSecrets() {
	r.Helper()
	r.eventually("the pool is done with the store", func() bool { return len(assert.Must(os.ReadDir(r.daemon.Pool+"/stores"))) == 0 })
}

func TestCopyOfAPoolHasPinsOfItsOwn(t *testing.T) {
	first := newStoreRig(t)
	content := first.pushed(workload.MiB).Blocks
	r, deleter, reader := first.anotherHost(), first.anotherHost(), first.anotherHost()
	endOutage := r.pullAndCutOff()
	r.must(r.daemon.Stop())
	for _, host := range []storeRig{deleter, reader} {
		r.must(host.daemon.Stop())
		r.copyDir(r.daemon.Pool, host.daemon.Pool)
	}
	deleter.cli("volume", "delete", "disk")
	endOutage()
	r.cli("store", "forget", "disk")
	r.must(deleter.daemon.Start(t.Context()))
	deleter.awaitNoSecrets()
	assert.Equal(t, "pins once a copy has deleted the volume", len(r.pins()), 1)

	// Without packs the other copy cannot fill in, and so keeps its pin.
	packs, away := filepath.Join(r.dir, "packs"), r.dir+"-away"
	r.must(os.Rename(packs, away))
	r.must(reader.daemon.Start(t.Context()))
	r.eventually("the copy has pinned the version", func() bool { return len(r.pins()) == 2 && reader.info("disk").StoreError != "" })
	r.must(reader.daemon.Stop())
	r.must(os.Rename(away, packs))
	r.must(r.daemon.Start(t.Context()))
	r.cli("volume", "delete", "disk")
	r.awaitNoSecrets()
	r.cli("store", "prune")
	r.must(reader.daemon.Start(t.Context()))
	r.must(reader.attach("disk", content, frontend.Options{}).Verify())
	r.eventually("each has released its own", func() bool { return len(r.pins()) == 0 })
}

func TestReplicaDoesNotTakeOverLazyVolumes(t *testing.T) {
	first := newStoreRig(t)
	replica := first.dir + "-replica"
	first.copyDir(first.dir, replica)
	content := first.pushed(workload.MiB).Blocks
	r := first.anotherHost()
	endOutage := r.pullAndCutOff()
	r.cli("volume", "create", "other", "1M")
	assert.True(t, "a push names the way out", strings.Contains(r.fails(4, "volume", "push", "other", "--store", replica), "store refresh"))
	assert.True(t, "a refresh names what is lacking", strings.Contains(r.fails(3, "store", "refresh", "--store", replica), "disk@1"))
	endOutage()
	r.must(r.attach("disk", content, frontend.Options{}).Verify())
	r.cli("volume", "delete", "disk", "--force")
	r.awaitNoSecrets()
	r.push("other", "--store", replica)
}

// pinOfAForgottenVersion returns a stopped host whose lazy "disk" is all that needs the content.
func pinOfAForgottenVersion(t *testing.T) (r storeRig, content []pattern.ID) {
	t.Helper()
	first := newStoreRig(t)
	content, r = first.pushed(workload.MiB).Blocks, first.anotherHost()
	endOutage := r.pullAndCutOff()
	r.must(r.daemon.Stop())
	endOutage()
	r.cli("store", "forget", "disk")
	return r, content
}

func TestDamagedPinOfAForgottenVersionStays(t *testing.T) {
	r, content := pinOfAForgottenVersion(t)
	pin := r.pins()[0]
	sound := assert.Must(os.ReadFile(pin))
	overwrite(t, pin, 20)
	r.must(r.daemon.Start(t.Context()))
	r.eventually("the trouble shows", func() bool { return r.info("disk").StoreError != "" })
	assert.Equal(t, "pins, which keep a prune from the data", len(r.pins()), 1)
	r.must(r.daemon.Stop())
	r.must(os.WriteFile(pin, sound, 0o600))
	r.must(r.daemon.Start(t.Context()))
	r.must(r.attach("disk", content, frontend.Options{}).Verify())
}

func TestForgottenVersionOutlastsTheRecordOfItsPin(t *testing.T) {
	r, content := pinOfAForgottenVersion(t)
	r.must(os.RemoveAll(r.daemon.Pool + "/stores"))
	old := filepath.Base(r.pins()[0])
	r.must(r.daemon.Start(t.Context()))
	r.cli("store", "refresh")
	r.must(r.attach("disk", content, frontend.Options{}).Verify())
	assert.True(t, "the log names the pin to release", strings.Contains(r.daemon.Log(), old))
}
