package vmtests

import (
	"os"
	"strings"
	"testing"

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
		g := r.bootTraveller()
		g.startChecks()
		if r.qemu != guest.Debian12QEMU { // whose emulator crashes on this even with no disk
			measureDirtyRate(g.machine)
		}

		g.depart(r, guest.Crawl).cancel()
		for range moves {
			t.Logf("the guest stood still for %d ms", g.move(r).Downtime)
			g.expectWhole()
		}
		r.expectNoWarning()

		// QEMU 7.2 loses a stopped disk, such as the target's, to a daemon that is killed.
		j := g.depart(r, guest.Crawl)
		if r.qemu == guest.Debian12QEMU {
			check(t, r.daemon.Stop())
		} else {
			check(t, r.daemon.Kill())
		}
		check(t, r.daemon.Start(step(t)))
		g.sh("dd if=/dev/vda of=/dev/null bs=4k count=1 iflag=direct")
		j.arrive()

		file := g.save()
		check(t, r.daemon.Restart(step(t)))
		g.restore(r, file)
		g.stopChecks()
		r.expectNoWarning()
		check(t, g.PowerOff(step(t)))
		check(t, r.daemon.Stop())
		r.cli("check", "--data")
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
	g := r.bootTraveller()
	plug := func(command string) { r.cli(command, "disk", "--bridge", "--qmp", g.QMPSocket()) }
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
	g.depart(r, guest.Crawl).arrive()
	plug("attach")
	g.awaitLending()
	if guests := r.stats().Guests; guests != 1 {
		t.Errorf("the cache has %d guests", guests)
	}
	r.expectNoWarning()
}
