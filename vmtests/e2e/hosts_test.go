package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
)

func TestMoveToAnotherHostAndBack(t *testing.T) {
	a, b, source := twoHosts(t)
	a.cli("volume", "snapshot", "disk", "old")
	a.cli("volume", "set", "disk", "--private")
	a.must(source.Pause())
	a.cli("volume", "resize", "disk", "4M")
	a.must(source.Resume())
	a.must(source.SetWriteback(false))
	b.expectSaid(b.output("volume", "info", "disk"), a.daemon.Pool, "stale")

	target := a.moveTo(b.rig, "disk", source)
	b.must(target.Verify())
	b.scribble(target)
	was, is := a.volume("disk"), b.volume("disk")
	assert.True(t, "the volume came with its settings", is.Serial == was.Serial && is.Size == was.Size && is.Private && is.WriteThrough && !is.Stale)
	b.expectWarnings(0)

	a.refuses(source.Disk, "has gone to")
	a.expectStale(b)
	for _, command := range []string{"send", "push"} {
		a.expectSaid(a.fails(exitConflict, "volume", command, "disk"), b.daemon.Pool)
	}
	a.expectSaid(a.fails(exitConflict, "volume", "set", "disk", "--private"), b.daemon.Pool)
	a.must(a.daemon.Stop())
	end := a.outage()
	a.expectStale(b)
	end()
	a.must(a.daemon.Start(t.Context()))

	b.awaitFill("disk")
	back := b.moveTo(a.rig, "disk", target)
	a.must(back.Verify())
	a.awaitFill("disk")
	if got, all := a.stats().StoreBytesReceived, a.storedBytes(); got > all/2 {
		t.Errorf("moving back took %d bytes of the store's %d", got, all)
	}
	a.expectWarnings(0)
	assert.Equal(t, "the volumes after a move back", a.names(), "disk old")
	a.eventually("one version is left", func() bool { return len(a.versions()) == 1 })

	a.expectSaid(a.fails(exitConflict, "volume", "rename", "disk", "other"), "volume end-migration")
	a.cli("volume", "end-migration", "disk")
	assert.Equal(t, "versions left", len(a.versions()), 0)
	b.quit(target)
	b.expectSaid(b.fails(exitConflict, "volume", "take-over", "disk", "--force"), "is no longer migratable")
	b.expectSaid(b.output("volume", "info", "disk"), a.daemon.Pool+" and is no longer migratable")
	b.cli("volume", "delete", "disk")
	a.outage()
	a.must(a.daemon.Restart(t.Context()))
	a.must(back.Reconnect())
	a.scribble(back)
	a.must(back.Verify())
	a.checkPool()
	b.checkPool()
}

// Each fault meets a migration after each of its steps, and the migration is then given up.
func TestFailedMoveLeavesTheSourceWhole(t *testing.T) {
	a, b, source := twoHosts(t)
	const connected, logging, stopped = 0, 1, 2
	for _, fault := range []string{"none", "source", "target", "store"} {
		for last := connected; last <= stopped; last++ {
			t.Log("fault:", fault, "step:", last)
			end := func() {}
			if fault == "store" {
				end = a.outage()
			}
			target := b.incoming("disk")
			if last >= logging {
				a.startLogging(source)
			}
			if a.scribble(source); last >= stopped {
				a.must(source.Pause())
			}
			switch fault {
			case "source":
				a.killAndStart()
				a.must(source.Reconnect())
			case "target":
				b.killAndStart()
			}
			if target.Close(); last >= stopped {
				a.must(source.Resume())
			}
			a.must(source.Log(nil))
			a.scribble(source)
			a.must(source.Verify())
			end()
		}
	}

	t.Log("the volume is on offer")
	before, target := a.volume("disk"), b.incoming("disk")
	a.must(source.Pause())
	a.awaitOffer(before)
	load(target, source)
	a.must(source.Resume())
	a.scribble(source)
	target.Close()

	t.Log("the target has started, and ends before its guest has used the disk")
	b.quit(a.moveTo(b.rig, "disk", source))
	a.insist(source)
	a.scribble(source)
	a.must(source.Verify())

	t.Log("the target's host dies after its claim")
	target = a.moveTo(b.rig, "disk", source)
	b.must(b.daemon.Kill())
	target.Close()
	a.cli("volume", "take-over", "disk", "--force")
	a.insist(source)
	a.scribble(source)
	a.must(source.Verify())
	a.expectWarnings(0)
}

// QEMU takes the migration for complete, and ends the source.
func TestMoveCompletesAfterAnOutageAndKills(t *testing.T) {
	a, b, source := twoHosts(t)
	target, end := b.incoming("disk"), a.outage()
	a.startLogging(source)
	a.scribble(source)
	a.must(source.Pause())
	load(target, source)
	a.quit(source)
	assert.True(t, "the target is refused during the outage", target.Resume() != nil)
	a.killAndStart()
	b.killAndStart()
	end()
	a.expectSaid(a.fails(exitConflict, "volume", "end-migration", "disk"), "has migrated")
	b.eventually("the disk starts", func() bool { return target.Reconnect() == nil })
	b.must(target.Verify())
	b.expectWarnings(0)
}

// The source starts its disks in turn too, so it gets back one that has gone ahead.
func TestMoveThatFailsBetweenTwoDisks(t *testing.T) {
	a, b, first := twoHosts(t)
	second := a.create("data", migrantBlocks, frontend.Options{})
	a.must(second.Fill(nil))
	a.cli("volume", "send", "data")
	b.cli("volume", "receive", "data")

	waiting := b.incoming("data")
	a.startLogging(second)
	a.scribble(second)
	a.must(second.Pause())
	load(waiting, second)
	claimed := a.moveTo(b.rig, "disk", first)
	end := a.outage()
	assert.True(t, "the second disk is refused", waiting.Resume() != nil)
	waiting.Close()
	b.quit(claimed)
	end()

	for _, v := range []*workload.Volume{first, second} {
		a.insist(v)
		a.scribble(v)
		a.must(v.Verify())
	}
	a.expectWarnings(0)
	b.eventually("the target's copies are stale", func() bool { return b.volume("disk").Stale && b.volume("data").Stale })
}

func TestMovesWhileTheStoreIsPruned(t *testing.T) {
	from, to, v := twoHosts(t)
	pruner := from.anotherHost()
	var deleted atomic.Int64
	stop := pruner.background(func(func() bool) error {
		var did report.Pruning
		out, err := pruner.daemon.Run(t.Context(), "store", "prune", "--json")
		if err == nil {
			err = json.Unmarshal([]byte(out), &did)
		}
		deleted.Add(int64(did.DeletedPacks))
		return err
	})
	from.eventually("prunes have deleted packs between moves", func() bool {
		from.must(v.Fill(nil))
		arrived := from.moveTo(to.rig, "disk", v)
		from.quit(v)
		from, to, v = to, from, arrived
		from.eventually("the older versions are forgotten", func() bool { return len(from.versions()) == 1 })
		from.must(v.Verify())
		return deleted.Load() >= 4
	})
	stop()
	from.cli("store", "check", "--data")
}

// The store keeps what the pool has no room for, and the VM can leave again.
func TestMoveToAFullPool(t *testing.T) {
	a := newStoreRig(t)
	b := a.anotherHost("--max-data", "8M")
	source := a.create("disk", 16*workload.MiB, frontend.Options{})
	a.cli("volume", "send", "disk")
	b.cli("volume", "receive", "disk")
	a.must(source.Fill(nil))

	target := a.moveTo(b.rig, "disk", source)
	a.quit(source)
	b.must(target.Verify())
	b.eventually("the fill runs out of room", func() bool { return strings.Contains(b.output("volume", "info", "disk"), "full") })
	a.cli("store", "prune")
	b.must(target.Verify())

	back := a.incoming("disk")
	b.must(target.Pause())
	load(back, target)
	a.must(back.Resume())
	a.must(back.Verify())
	b.checkPool()
}

// A paused VM never logs, and starts its disk only when it is resumed.
func TestPausedVMOutlastsItsSourceHost(t *testing.T) {
	a, b, source := twoHosts(t)
	a.scribble(source)
	a.must(source.Pause())
	before, target := a.volume("disk"), b.incoming("disk")
	load(target, source)
	a.quit(source)
	a.awaitOffer(before)
	a.expectNoBoot("on its way to")
	a.must(a.daemon.Stop())
	a.cli("store", "prune")
	b.must(target.Resume())
	b.must(target.Verify())
}

// The source's host is cleared out while the VM, paused first, is in a file.
func TestSourceIsKeptUntilItsVMResumes(t *testing.T) {
	a, b, source := twoHosts(t)
	a.scribble(source)
	a.must(source.Pause())
	a.quit(source)
	a.cli("volume", "create", "blank", "1M")
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "blank", "disk", "--force"), "no other copy", "volume end-migration disk")
	a.cli("volume", "info", "blank")
	a.must(a.daemon.Stop())
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "disk"), "no other copy")
	a.must(a.daemon.Start(t.Context()))

	target := b.incoming("disk")
	load(target, source)
	b.must(target.Resume())
	a.deleteOnceFilled()
	a.cli("store", "prune")
	b.must(target.Verify())
	b.expectWarnings(0)
}

func TestOwnerNeedsTheStoreOnlyOnceForEachStart(t *testing.T) {
	a, _, v := twoHosts(t)
	end := a.outage()
	a.must(v.Pause())
	a.must(v.Resume())
	a.quit(v)
	v = a.attach("disk", v.Blocks, frontend.Options{})
	a.scribble(v)
	a.expectSaid(a.fails(exitConflict, "volume", "delete", "disk"), "in use")
	a.quit(v)
	_, err := a.daemon.Run(t.Context(), "volume", "end-migration", "disk")
	a.expectSaid(fmt.Sprint(err), "--force does without")

	a.must(a.daemon.Restart(t.Context()))
	a.expectNoBoot("only the store can tell")
	a.expectSaid(a.fails(1, "volume", "end-migration", "disk"), "--force")
	end()
	a.quit(a.attach("disk", v.Blocks, frontend.Options{}))

	a.must(a.daemon.Stop())
	end = a.outage()
	a.expectSaid(a.output("volume", "end-migration", "disk", "--force"), "were not told")
	end()
	for _, command := range []string{"send", "end-migration", "send"} {
		a.cli("volume", command, "disk")
	}
	local := assert.Must(filepath.Glob(filepath.Join(a.daemon.Pool, "travel", "*")))
	a.must(os.WriteFile(local[0], nil, 0o600))
	a.cli("volume", "create", "blank", "1M")
	_, err = a.daemon.Run(t.Context(), "volume", "delete", "blank", "disk", "--force")
	a.expectSaid(fmt.Sprint(err), "deleted blank", "cannot read the volume's local ownership record", "to delete this copy")
	a.must(a.daemon.Start(t.Context()))
	a.expectNoBoot("cannot read the volume's local ownership record")
	a.outage()
	a.cli("volume", "end-migration", "disk", "--force")
	a.must(a.attach("disk", v.Blocks, frontend.Options{}).Verify())
}

func TestTakeOver(t *testing.T) {
	a, b, v := twoHosts(t)
	b.cli("volume", "snapshot", "disk", "old")
	a.scribble(v)
	a.quit(v)
	b.persist("the live host hands over", "volume", "take-over", "disk")
	v = b.attach("disk", v.Blocks, frontend.Options{})
	b.must(v.Verify())

	b.scribble(v)
	b.cli("volume", "send", "disk")
	sent, loss := slices.Clone(v.Blocks), "every write on "+b.volume("disk").Owner+" since "+b.volume("disk").Sent.Format(time.RFC3339)
	b.scribble(v) // too little for a push
	b.must(b.daemon.Kill())
	v.Close()
	a.expectSaid(a.fails(exitConflict, "volume", "take-over", "disk"), "--force", loss)
	a.expectSaid(a.output("volume", "take-over", "disk", "--force"), loss)
	v = a.attach("disk", sent, frontend.Options{})
	a.must(v.Verify())

	end := b.outage()
	b.expectSaid(b.fails(1, "volume", "resize", "disk", "8M"), "only the store can tell")
	end()
	b.expectStale(a)

	b.expectSaid(b.fails(exitConflict, "volume", "take-over", "disk", "--force"), "has a VM")
	b.must(b.daemon.Start(t.Context()))
	b.quit(b.incoming("disk")) // the VM that waited

	t.Log("a host that was not dead after all")
	b.expectSaid(b.output("volume", "take-over", "disk", "--force"), "which loses", "kept in the snapshot")
	a.eventually("it learns of that", func() bool { return a.volume("disk").Stale })
	_, err := v.Run(workload.Job{Write: true, Until: count(1)})
	assert.True(t, "its writes fail", err != nil)
}

func TestOldImageOfAPoolDestroysNothing(t *testing.T) {
	a, _, v := twoHosts(t)
	a.quit(v)
	a.must(a.daemon.Stop())
	image := a.daemon.Pool + "-image"
	a.copyDir(a.daemon.Pool, image)
	a.must(a.daemon.Start(t.Context()))
	v = a.attach("disk", v.Blocks, frontend.Options{})
	a.scribble(v)
	a.quit(v)
	a.cli("volume", "send", "disk")
	a.must(a.daemon.Stop())
	a.copyDir(image, a.daemon.Pool)

	a.must(a.daemon.Start(t.Context()))
	a.eventually("the log says so", func() bool { return strings.Contains(a.daemon.Log(), "old image") })
	a.expectSaid(a.fails(exitConflict, "volume", "send", "disk"), "old image")
	a.cli("volume", "take-over", "disk", "--force")
	a.must(a.attach("disk", v.Blocks, frontend.Options{}).Verify())
}

func TestMigrationRefusesBadRequests(t *testing.T) {
	a, b, v := twoHosts(t)
	const invalid, notFound = 2, 3
	b.cli("volume", "create", "other", "1M")
	b.cli("volume", "snapshot", "other", "snapshot")
	b.expectSaid(b.fails(exitConflict, "volume", "send", "other", "--as", "disk"), a.daemon.Pool, "--as")
	b.expectSaid(b.fails(invalid, "volume", "send", "snapshot"), "read-only")
	b.expectSaid(b.fails(invalid, "volume", "take-over", "other"), "is not migratable")
	b.expectSaid(b.fails(notFound, "volume", "receive", "nothing"), "volume send")
	b.expectSaid(b.fails(exitConflict, "volume", "receive", "disk", "--as", "twin"), `already has "disk"`)
	b.expectSaid(b.output("volume", "receive", "disk"), "stale")
	a.expectSaid(a.fails(exitConflict, "volume", "send", "disk", "--as", "alias"), "volume end-migration")

	// Ownerships that went to a replica would let two hosts own the volume.
	a.must(os.Mkdir(a.dir+"-replica", 0o700))
	a.must(os.Link(a.dir+"/config", a.dir+"-replica/config"))
	a.expectSaid(a.fails(exitConflict, "volume", "push", "disk", "--store", a.dir+"-replica"), "another address")
	a.expectSaid(a.fails(exitConflict, "store", "refresh", "--store", a.dir+"-replica"), "volume end-migration")

	// A move's last push must stay short.
	a.cli("store", "init", "--store", a.dir+"-other")
	a.push("disk", "--store", a.dir+"-other")
	assert.Equal(t, "the base after a backup to another store", a.info("disk").BaseStore, a.dir)
	a.expectSaid(a.output("store", "list", "_moving.disk"), "_moving.disk@")

	a.quit(v)
	a.cli("volume", "end-migration", "disk")
	a.cli("volume", "delete", "disk")
	b.cli("volume", "send", "other", "--as", "disk")
	b.expectSaid(b.fails(exitConflict, "volume", "receive", "disk"), "delete it first")
	b.expectNoBoot("now names another")
	b.expectSaid(b.fails(exitConflict, "volume", "take-over", "disk"), "now names another", "delete or clone it")
	b.expectSaid(b.output("volume", "info", "disk"), "has gone to another host and is no longer migratable")
}
