package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
)

// damagePacks spoils the middle of each pack, and returns how to undo that.
func (r storeRig) damagePacks() (repair func()) {
	r.Helper()
	flip := func(packs []string) {
		for _, pack := range packs {
			content := assert.Must(os.ReadFile(pack))
			content[len(content)/2] ^= 1
			r.must(os.WriteFile(pack, content, 0o600))
		}
	}
	packs := r.packs()
	flip(packs)
	return func() { flip(packs) }
}

// localRecord returns the file of the pool's only migratable volume.
func (r storeRig) localRecord() string {
	r.Helper()
	return assert.Must(filepath.Glob(filepath.Join(r.daemon.Pool, "travel", "*")))[0]
}

func TestOldHostsCopyOutlastsAnOwnerThatIsNotFilledIn(t *testing.T) {
	a, b, source := twoHosts(t)
	a.must(source.Fill(nil))
	a.cli("volume", "send", "disk")
	repair := a.damagePacks()
	target := a.moveTo(b.rig, "disk", source)
	a.quit(source)
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "disk"), b.daemon.Pool, "filled in", "--force")

	t.Log("no ownership record follows the end of migration")
	b.cli("volume", "end-migration", "disk", "--force")
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "disk"), b.daemon.Pool, "filled in")
	repair()
	b.killAndStart()
	b.awaitFill("disk")
	end := a.outage()
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "disk"), "cannot learn", "--force")
	end()
	a.deleteOnceFilled()
	b.must(target.Reconnect())
	b.must(target.Verify())
}

// takeBackFromStuckOwner brings a volume back to the host that has its only sound blocks.
func takeBackFromStuckOwner(t *testing.T, meanwhile func(a storeRig)) (a storeRig, v *workload.Volume, repair func()) {
	t.Helper()
	a, b, v := twoHosts(t)
	a.must(v.Fill(nil))
	a.quit(v)
	a.cli("volume", "send", "disk")
	repair = a.damagePacks()
	b.cli("volume", "take-over", "disk")
	b.cli("volume", "resize", "disk", "+1M")
	meanwhile(a)
	a.persist("the volume comes back", "volume", "take-over", "disk")
	return a, v, repair
}

func TestTakingBackFromAnOwnerThatIsStuckFillsFromTheOldCopy(t *testing.T) {
	a, v, _ := takeBackFromStuckOwner(t, func(storeRig) {})
	a.eventually("the old copy goes", func() bool { return a.names() == "disk" })
	a.cli("volume", "clone", "disk", "whole")
	a.cli("volume", "resize", "whole", "2M", "--force")
	a.must(a.attach("whole", v.Blocks, frontend.Options{}).Verify())
}

func TestTakingBackFromAnOwnerThatIsStuckKeepsTheWholeCopy(t *testing.T) {
	// Without its cache of the store, a host cannot tell that it has the blocks.
	a, v, repair := takeBackFromStuckOwner(t, func(a storeRig) {
		a.must(errors.Join(a.daemon.Stop(), os.RemoveAll(filepath.Join(a.daemon.Pool, "store-cache")), a.daemon.Start(a.Context())))
	})
	a.killAndStart()
	a.eventually("the fill fails", func() bool { return strings.Contains(a.daemon.Log(), "the stale copy that it has replaced is kept") })
	a.cli("volume", "clone", "disk.until-filled", "whole")
	a.must(a.attach("whole", v.Blocks, frontend.Options{}).Verify())

	repair()
	a.killAndStart()
	a.eventually("it goes once the volume is filled in", func() bool { return a.names() == "disk whole" })
}

func TestStaleCopyWithWritesOfItsOwnIsNotDeleted(t *testing.T) {
	a, b, _, _ := splitHosts(t)
	b.awaitFill("disk")
	a.eventually("the refusal names the writes", func() bool {
		return strings.Contains(a.fails(exitConflict, "volume", "delete", "disk"), "writes that no other copy has")
	})
	a.cli("volume", "delete", "disk", "--force")
}

func TestBackupsOfAnIndependentCopyDisplaceNoneOfTheVolumes(t *testing.T) {
	a, b, v := twoHosts(t)
	a.quit(v)
	b.cli("volume", "end-migration", "disk", "--force")
	owners := a.push("disk").Number
	a.expectSaid(strings.Join(b.push("disk").Warnings, " "), "another copy")
	b.push("disk")
	a.cli("store", "forget", "disk", "--keep-last", "1")
	a.cli("volume", "pull", fmt.Sprint("disk@", owners), "restored")
}

func TestForceDeletesAStaleCopyWithoutTheStore(t *testing.T) {
	a, b, v := twoHosts(t)
	a.quit(v)
	b.cli("volume", "take-over", "disk", "--force")
	a.eventually("the old host knows", func() bool { return a.volume("disk").Stale })
	a.outage()
	a.cli("volume", "delete", "disk", "--force")
}

// splitHosts has b take "disk" by force while a is down, and returns what each then has.
func splitHosts(t *testing.T) (a, b storeRig, lost, v *workload.Volume) {
	t.Helper()
	a, b, lost = twoHosts(t)
	sent := slices.Clone(lost.Blocks)
	a.scribble(lost) // too little for a push
	a.quit(lost)
	a.must(a.daemon.Stop())
	b.cli("volume", "take-over", "disk", "--force")
	a.must(a.daemon.Start(t.Context()))
	v = b.attach("disk", sent, frontend.Options{})
	b.scribble(v)
	return a, b, lost, v
}

func TestTakeOverBackKeepsWhatOnlyTheStaleCopyHas(t *testing.T) {
	a, b, lost, v := splitHosts(t)
	b.quit(v)
	a.cli("volume", "create", "disk.stale-1", "1M")
	var taken []control.TakenOver
	a.must(json.Unmarshal([]byte(a.persist("the volume comes back", "volume", "take-over", "disk", "--json")), &taken))
	assert.Equal(t, "the snapshot", taken[0].Kept, "disk.stale-1-2")
	a.must(a.attach(taken[0].Kept, lost.Blocks, frontend.Options{}).Verify())
	a.must(a.attach("disk", v.Blocks, frontend.Options{}).Verify())
}

// The snapshot is there already, as after a crash between it and the claim.
func TestMigrationBackKeepsWhatOnlyTheStaleCopyHas(t *testing.T) {
	a, b, lost, v := splitHosts(t)
	a.cli("volume", "snapshot", "disk", "disk.stale-1")
	a.must(b.moveTo(a.rig, "disk", v).Verify())
	a.expectSaid(a.daemon.Log(), "kept as a snapshot", "disk.stale-1")
	assert.Equal(t, "the volumes", a.names(), "disk disk.stale-1")
	a.must(a.attach("disk.stale-1", lost.Blocks, frontend.Options{}).Verify())
}

func TestCopyOfAPoolIsAnotherHost(t *testing.T) {
	a, twin, v := twoHosts(t)
	a.scribble(v) // too little for a push
	a.quit(v)
	a.must(a.daemon.Stop())
	twin.must(twin.daemon.Stop())

	t.Log("an earlier release has written the local record")
	var fields map[string]json.RawMessage
	a.must(json.Unmarshal(assert.Must(layout.ReadFile(a.localRecord(), nil)), &fields))
	delete(fields, "home")
	a.must(os.WriteFile(a.localRecord(), assert.Must(json.Marshal(fields)), 0o600))
	a.cli("volume", "list")

	a.copyDir(a.daemon.Pool, twin.daemon.Pool)
	twin.must(twin.daemon.Start(t.Context()))
	twin.expectSaid(twin.fails(exitConflict, "volume", "delete", "disk"), "no other copy", "copied or moved")
	twin.expectNoBoot("copied or moved")
	a.must(a.daemon.Start(t.Context()))
	a.quit(a.attach("disk", v.Blocks, frontend.Options{}))

	t.Log("the original goes, so the pool has moved")
	a.must(a.daemon.Stop())
	twin.expectSaid(twin.output("volume", "take-over", "disk", "--force"), "loses no write")
	twin.must(twin.attach("disk", v.Blocks, frontend.Options{}).Verify())
	assert.Equal(t, "the volumes", twin.names(), "disk")
	a.expectSaid(a.fails(exitConflict, "volume", "resize", "disk", "8M"), "taken over", twin.daemon.Pool)
}

func TestKilledDeletionLeavesNoSecrets(t *testing.T) {
	_, b, _ := twoHosts(t)
	b.cli("volume", "create", "other", "1M")
	b.attach("other", nil, frontend.Options{}).Close()
	b.must(b.daemon.Stop())
	state := filepath.Join(b.daemon.Pool, "trails", "vd-deleted")
	left := map[string][]byte{state: nil, b.localRecord() + ".new": nil}
	for _, file := range append(assert.Must(filepath.Glob(b.daemon.Pool+"/stores/*")), b.localRecord()) {
		left[file] = assert.Must(os.ReadFile(file))
	}
	b.cli("volume", "delete", "disk")
	for file, content := range left {
		b.must(os.WriteFile(file, content, 0o600))
	}
	b.cli("volume", "list")
	for file := range left {
		_, err := os.Stat(file)
		assert.Fails(t, err, os.ErrNotExist)
	}
	assert.Equal(t, "the other volume's trails", len(assert.Must(os.ReadDir(filepath.Dir(state)))), 1)
}
