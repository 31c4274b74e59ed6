package vmtests

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
)

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// TestMigration takes one guest through everything, since booting costs more than a move.
func TestMigration(t *testing.T) {
	onEveryQEMU(t, func(t *testing.T, r *rig) {
		r.volume("disk", 128*mib)
		r.volume("data", mib)
		g := r.bootMigrant("data")
		g.startChecks()
		if r.qemu != guest.Debian12QEMU { // whose emulator crashes on this even with no disk
			measureDirtyRate(g.machine)
		}

		other, store := r.anotherHost(g.volumes)
		g.depart(other, guest.Crawl).cancel()
		for i := range moves {
			g.shf("echo move %d | dd of=/dev/vdb bs=4k conv=sync oflag=direct 2>/dev/null", i)
			g.move([]*rig{other, r}[i%2])
			g.expect("dd if=/dev/vdb bs=4k count=1 iflag=direct 2>/dev/null | head -n 1", fmt.Sprint("move ", i))
			g.expectWhole()
		}
		r.expectNoWarning()
		other.expectNoWarning()
		_, err := other.bed.Boot(step(t), guest.Config{QEMU: r.qemu, Disks: []string{other.daemon.Socket("disk")}})
		assert.True(t, "no VM boots from the stale copy", err != nil)
		expectLog(other, "the volume has gone to")

		// QEMU 7.2 loses a stopped disk, such as the target's, to a daemon that is killed.
		j := g.depart(r, guest.Crawl)
		if r.qemu == guest.Debian12QEMU {
			check(t, r.daemon.Stop())
		} else {
			check(t, r.daemon.Kill())
		}
		check(t, r.daemon.Start(step(t)))
		// Each disk dials on its own timer, and the move must not end before both are back.
		g.sh("for disk in vda vdb; do dd if=/dev/$disk of=/dev/null bs=4k count=1 iflag=direct; done")
		j.arrive()

		file := g.save()
		check(t, r.daemon.Restart(step(t)))
		g.restore(r, file)
		r.expectNoWarning()

		// A target that is refused its disks gets them once the store is back.
		j = g.depart(other, guest.Crawl)
		check(t, os.Rename(store, store+"-away"))
		check(t, j.SetPace(guest.Finish))
		expectLog(other, "without the store")
		check(t, os.Rename(store+"-away", store))
		j.arrive()
		g.expect("dd if=/dev/vdb bs=4k count=1 iflag=direct 2>/dev/null | head -n 1", fmt.Sprint("move ", moves-1))
		g.stopChecks()
		check(t, g.PowerOff(step(t)))
		for _, r := range []*rig{r, other} {
			check(t, r.daemon.Stop())
			r.cli("check", "--data")
		}
	})
}

// measureDirtyRate has QEMU switch logging on and off with no migration.
func measureDirtyRate(m *machine) {
	m.t.Helper()
	m.qmp("calc-dirty-rate", qmpArgs{"calc-time": 1, "mode": "dirty-bitmap"})
	eventually(m.t, "the dirty rate is measured", func() bool {
		var rate struct{ Status string }
		check(m.t, m.QMP("query-dirty-rate", nil, &rate))
		return rate.Status == "measured"
	})
}

// With hints alone, nothing is borrowed unless the agent is back.
func TestAgentFollowsItsGuest(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--cache", "hints")
	r.qemu = guest.Debian13QEMU
	r.volume("disk", 128*mib)
	r.bridge("disk")
	g := r.bootMigrant()
	plug := func(command string) { g.rig.cli(command, "disk", "--bridge", "--qmp", g.QMPSocket()) }
	plug("attach")
	g.startAgent()
	g.makeTwins()
	g.read("/mnt/original")
	g.awaitLending()
	if err := g.Send("exec:cat >/dev/null", guest.Finish); err == nil || !strings.Contains(err.Error(), "vsock") {
		t.Fatalf("a migration with the bridge's device gave %v", err)
	}

	plug("detach")
	g.qmp("stop", nil) // so the source never logs
	r, _ = r.anotherHost(g.volumes, "--cache", "hints")
	r.bridge("disk")
	g.depart(r, guest.Crawl).arrive()
	plug("attach")
	g.awaitLending()
	if guests := r.stats().Guests; guests != 1 {
		t.Errorf("the cache has %d guests", guests)
	}

	plug("detach")
	g.restore(r, g.save())
	plug("attach")
	g.awaitLending()
	r.expectNoWarning()
}
