package vmtests

import (
	"os"
	"os/exec"
	"path"
	"strings"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// The twins are /mnt/original and /mnt/copy: two files with the same random content.
const (
	twinSize   = 16 * mib
	twinBlocks = twinSize / blockSize
)

// agentGuest is a guest with the agent and guesttool on its PATH.
type agentGuest struct {
	*machine
	rig *rig
	sum string // of either twin
}

// guestProgram builds a package of this module so that it runs in any guest.
func (r *rig) guestProgram(pkg string) string {
	r.t.Helper()
	out := r.bed.Path(path.Base(pkg))
	build := exec.CommandContext(step(r.t), "go", "build", "-ldflags=-s -w", "-o", out, "vhost-dedup/"+pkg)
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		r.t.Fatalf("build %s: %v\n%s", pkg, err, output)
	}
	return out
}

// bootForAgent boots c with a bridge for volume. The agent is not yet started.
func (r *rig) bootForAgent(volume string, c guest.Config) *agentGuest {
	r.t.Helper()
	files := r.agentFiles()
	files["/usr/local/bin/guesttool"] = r.guestProgram("vmtests/guesttool")
	for inGuest, onHost := range c.Files {
		files[inGuest] = onHost
	}
	c.Files, c.Vsock = files, r.bridge(volume)
	return &agentGuest{machine: r.boot(c), rig: r}
}

// startAgent sends the agent's log to the console too, which a failure prints.
// The agent takes the pipe for the journal, so its lines have their priorities.
func (g *agentGuest) startAgent() {
	g.t.Helper()
	g.sh(": >/tmp/agent.log; " +
		"({ JOURNAL_STREAM=$(stat -Lc %d:%i /proc/self/fd/2) vhost-dedup-agent; } 2>&1 | tee /tmp/agent.log >/dev/console) >/dev/null 2>&1 &")
}

func (g *agentGuest) signalAgent(signal string) {
	g.t.Helper()
	g.shf("kill -%s $(pidof vhost-dedup-agent)", signal)
}

func (g *agentGuest) awaitAgentLog(text string) {
	g.t.Helper()
	eventually(g.t, "the agent logs "+text, func() bool { return strings.Contains(g.sh("cat /tmp/agent.log"), text) })
}

// awaitTracing waits until the agent's ring and its three programs exist.
func (g *agentGuest) awaitTracing() {
	g.t.Helper()
	eventually(g.t, "the agent traces", func() bool { return g.rig.stats().Agents == 1 && g.number("guesttool bpf") == 4 })
}

// readInVain keeps the guest reading holes at the end of its disk while during runs.
func (g *agentGuest) readInVain(during func()) {
	g.t.Helper()
	g.sh(`: >/tmp/reading; last=$(($(cat /sys/block/vda/size) / 2048 - 32))
		repeat() { while test -e /tmp/reading; do eval "$1"; done; }
		repeat 'dd if=/dev/vda of=/dev/null bs=1M skip=$last iflag=direct' >/dev/null 2>&1 &
		repeat 'dd if=/dev/vda of=/dev/null bs=4k count=1; sleep 1' >/dev/null 2>&1 &`) // for hints
	during()
	g.sh("rm /tmp/reading")
}

// restAndWake takes the agent through a rest, in which only its ring is left.
func (g *agentGuest) restAndWake() {
	g.t.Helper()
	g.readInVain(func() {
		eventually(g.t, "the agent rests", func() bool { return g.number("guesttool bpf") == 1 })
	})
	g.awaitTracing()
}

func (g *agentGuest) awaitNoAgent() {
	g.t.Helper()
	eventually(g.t, "the agent has left", func() bool { return g.rig.stats().Agents == 0 })
}

func (g *agentGuest) expectSmallAgent() {
	g.t.Helper()
	const limitKiB = 16 << 10
	peak := g.number("awk '/VmHWM/ {print $2}' /proc/$(pidof vhost-dedup-agent)/status")
	if g.t.Logf("the agent's resident memory peaked at %d KiB", peak); peak > limitKiB {
		g.t.Errorf("want at most %d", limitKiB)
	}
}

func (g *agentGuest) makeTwins() {
	g.t.Helper()
	g.sum = g.shf("head -c %d /dev/urandom >/mnt/original; cp /mnt/original /mnt/copy; md5sum </mnt/original", twinSize)
	g.dropCaches()
}

func (g *agentGuest) dropCaches() {
	g.t.Helper()
	g.sh("sync; echo 1 >/proc/sys/vm/drop_caches")
}

// read reads a twin through the page cache, and checks every byte.
func (g *agentGuest) read(file string) testbed.Counters {
	g.t.Helper()
	return g.rig.during(func() { g.expect("md5sum <"+file, g.sum) })
}

// scanPatience allows for the agent's rest after a scan, which is fifty times as long as
// that took. On a busy host a scan takes seconds.
const scanPatience = 10 * time.Minute

// awaitLending waits until the copy can be borrowed, and leaves it uncached.
func (g *agentGuest) awaitLending() {
	g.t.Helper()
	assert.Within(g.t, scanPatience, "the agent has caught up", func() bool {
		return borrowedShare(g.rig.during(func() { g.sh("dd if=/mnt/copy of=/dev/null bs=256k iflag=direct") })) >= 0.9
	})
}

func (g *agentGuest) expectBorrowed(c testbed.Counters, least float64) {
	g.t.Helper()
	g.t.Logf("borrowed %d of %d blocks; %d borrows rejected", c.BlocksReadBorrowed, c.BlocksRead, c.BorrowsRejected)
	if c.BlocksRead < twinBlocks || borrowedShare(c) < least {
		g.t.Errorf("want at least %.0f%% of at least %d blocks", 100*least, twinBlocks)
	}
}

func borrowedShare(c testbed.Counters) float64 {
	return float64(c.BlocksReadBorrowed) / float64(max(c.BlocksRead, 1))
}

func rejectedShare(c testbed.Counters) float64 {
	return float64(c.BorrowsRejected) / float64(max(c.BlocksReadBorrowed+c.BorrowsRejected, 1))
}
