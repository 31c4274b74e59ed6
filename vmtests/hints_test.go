package vmtests

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// A situation is what happens to a guest before it reads the copy.
type situation struct {
	name    string
	prepare func(*agentGuest)
	// catchUp waits for the agent, where there is something to wait for.
	catchUp func(*agentGuest)
	// least is the share of the copy that must be borrowed with hints.
	least float64
}

func readOriginal(g *agentGuest) { g.read("/mnt/original") }

var situations = []situation{
	{name: "the original was read", prepare: readOriginal, least: 0.95},
	{
		name: "the daemon restarted",
		prepare: func(g *agentGuest) {
			readOriginal(g)
			check(g.t, g.rig.daemon.Kill())
			check(g.t, g.rig.daemon.Start(step(g.t)))
		},
		catchUp: (*agentGuest).awaitLending, least: 0.9,
	},
	{
		name: "memory was compacted",
		prepare: func(g *agentGuest) {
			moved := g.number("guesttool compact /mnt/original")
			if g.t.Logf("%d of %d pages moved", moved, twinBlocks); moved < twinBlocks/4 {
				g.t.Fatal("too few moved to show anything")
			}
		},
		catchUp: (*agentGuest).awaitLending, least: 0.9,
	},
	{
		name: "half was evicted",
		prepare: func(g *agentGuest) {
			readOriginal(g)
			g.shf("guesttool evict /mnt/original %d", twinSize/2)
		},
		catchUp: func(g *agentGuest) { g.awaitLendable(twinBlocks/2, twinBlocks/2+twinBlocks/100) }, least: 0.49,
	},
	{
		name:    "another disk was read",
		prepare: func(g *agentGuest) { g.read("/other/original") },
		catchUp: (*agentGuest).awaitLending, least: 0.9,
	},
}

func (g *agentGuest) awaitLendable(least, most int64) {
	g.t.Helper()
	assert.Within(g.t, scanPatience, "the table matches the page cache", func() bool {
		pages := g.rig.stats().LendablePages
		return least <= pages && pages <= most
	})
}

// run returns what the daemon counted while the copy was read.
func (s situation) run(g *agentGuest, hinted bool) testbed.Counters {
	g.dropCaches()
	s.prepare(g)
	if hinted && s.catchUp != nil {
		s.catchUp(g)
	}
	counted := g.read("/mnt/copy")
	if hinted {
		g.expectBorrowed(counted, s.least)
		if rejectedShare(counted) >= 0.01 {
			g.t.Error("want under 1% of borrows rejected")
		}
	}
	return counted
}

// bootForSituations boots a guest with the twins on the daemon's disk and a
// third on a disk of QEMU's own. Its kernel wipes every page that it frees, as
// reuse would in a busy guest; else stale entries would go on lending.
func bootForSituations(t *testing.T, mode string) *agentGuest {
	r := newRig(t, "--cache", mode)
	other := r.bed.Path("other.img")
	check(t, os.WriteFile(other, nil, 0o600))
	check(t, os.Truncate(other, 64*mib))
	g := r.bootForAgent("disk", guest.Config{
		MemoryMiB: 320, KernelArgs: "init_on_free=1", Tools: []guest.Tool{guest.Ext4},
		Disks: []string{r.volume("disk", 128*mib)},
		Args:  []string{"-drive", "if=none,id=other,format=raw,file=" + other, "-device", "virtio-blk-pci,drive=other"},
	})
	g.sh("mkdir /other; mkfs.ext4 -q /dev/vda; mkfs.ext4 -q /dev/vdb; mount /dev/vda /mnt; mount /dev/vdb /other")
	g.makeTwins()
	g.sh("cp /mnt/original /other")
	g.startAgent()
	return g
}

// as returns the guest for use in a subtest.
func (g *agentGuest) as(t *testing.T) *agentGuest {
	return &agentGuest{machine: g.in(t), rig: g.rig.in(t), sum: g.sum}
}

// TestHints runs with no inference, so every borrow is the agent's doing.
func TestHints(t *testing.T) {
	t.Parallel()
	g := bootForSituations(t, "hints")
	g.awaitTracing()
	t.Run("files are named", func(t *testing.T) { testFilesAreNamed(g.as(t)) })
	for _, s := range situations {
		t.Run(s.name, func(t *testing.T) { s.run(g.as(t), true) })
	}
	t.Run("events were lost", func(t *testing.T) { testLostEvents(g.as(t)) })
	t.Run("hints are stale", func(t *testing.T) { testStaleHints(g.as(t)) })
	t.Run("the agent was stopped", func(t *testing.T) { testAgentStopped(g.as(t)) })
	t.Run("files cached before the agent started are named", func(t *testing.T) { testLateStart(g.as(t)) })
}

// readsSavedBy returns what `stats --files` credits to a path.
func (g *agentGuest) readsSavedBy(path string) (saved int64) {
	var files []struct {
		Path       string
		ReadsSaved int64 `json:"reads_saved"`
	}
	check(g.t, json.Unmarshal([]byte(g.rig.cli("stats", "--files", "--json")), &files))
	for _, file := range files {
		if file.Path == path {
			saved += file.ReadsSaved
		}
	}
	return saved
}

func testFilesAreNamed(g *agentGuest) {
	g.dropCaches()
	before := g.readsSavedBy("/mnt/original")
	readOriginal(g)
	g.expectBorrowed(g.read("/mnt/copy"), 0.95)
	eventually(g.t, "stats --files credits the original", func() bool {
		return g.readsSavedBy("/mnt/original")-before >= twinBlocks*9/10
	})
	if table := g.rig.cli("stats", "--files"); !strings.Contains(table, "/mnt/original") {
		g.t.Errorf("stats --files printed\n%s", table)
	}
}

// The guest's reads also show that they never wait for the agent.
func testLostEvents(g *agentGuest) {
	g.signalAgent("STOP")
	g.sh("truncate -s 128M /mnt/sparse; cat /mnt/sparse >/dev/null; rm /mnt/sparse")
	g.dropCaches()
	readOriginal(g)
	g.signalAgent("CONT")
	g.awaitAgentLog("<6>vhost-dedup-agent: connected")
	g.awaitAgentLog("<4>vhost-dedup-agent: events were lost")
	g.awaitLending()
	g.awaitLendable(twinBlocks, twinBlocks+twinBlocks/10)
	g.expectBorrowed(g.read("/mnt/copy"), 0.9)
}

// With the agent frozen, the daemon's table is as wrong as it can be.
func testStaleHints(g *agentGuest) {
	const lastLook = 2 * time.Second // after a hint, at the latest, on an idle host
	for _, spoil := range []string{
		"echo 1 >/proc/sys/vm/drop_caches",
		"dd if=/dev/urandom of=/other/original bs=1M count=16 conv=notrunc",
	} {
		// If the daemon's last look at the pages comes late, it sees them spoiled,
		// and nothing is stale. Every try checks all that the guest reads.
		for try := 1; ; try++ {
			g.sh("cp /mnt/original /other")
			g.dropCaches()
			g.read("/other/original")
			g.awaitLending()
			time.Sleep(time.Duration(try) * lastLook)
			g.signalAgent("STOP")
			g.sh(spoil)
			counted := g.read("/mnt/copy")
			g.signalAgent("CONT")
			if counted.BorrowsRejected > 0 {
				break
			} else if try == 5 {
				g.t.Fatalf("after %q no borrow was rejected, so the hints were not stale", spoil)
			}
		}
	}
}

func testAgentStopped(g *agentGuest) {
	g.expectSmallAgent()
	g.signalAgent("TERM")
	g.awaitNoAgent()
	g.dropCaches()
	readOriginal(g)
	if counted := g.read("/mnt/copy"); counted.BlocksReadBorrowed != 0 || counted.BlocksRead < twinBlocks {
		g.t.Errorf("with no agent: %+v", counted)
	}
}

func testLateStart(g *agentGuest) {
	const early = "/mnt/a dir/early"
	g.shf("mkdir '/mnt/a dir'; cp /mnt/original '%s'", early)
	g.dropCaches()
	g.read("'" + early + "'")
	g.startAgent()
	eventually(g.t, "stats --files credits "+early, func() bool {
		g.awaitLending()
		return g.readsSavedBy(early) >= twinBlocks*9/10
	})
}
