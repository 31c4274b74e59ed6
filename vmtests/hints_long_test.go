//go:build long

package vmtests

import (
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// TestHitRates prints the table of docs/internals/agent.md.
func TestHitRates(t *testing.T) {
	rows := make([]string, len(situations))
	for i, s := range situations {
		rows[i] = "| " + s.name + " |"
	}
	for _, mode := range []string{"off", "inferred", "hints", "auto"} {
		t.Run(mode, func(t *testing.T) {
			g := bootForSituations(t, mode)
			hinted := mode == "hints" || mode == "auto"
			if hinted {
				g.awaitTracing()
			}
			if mode == "auto" {
				g.restAndWake()
			}
			for i, s := range situations {
				counted := s.run(g, hinted)
				if mode == "off" && counted.BlocksReadBorrowed > 0 {
					t.Errorf("%s: %d blocks borrowed with the cache off", s.name, counted.BlocksReadBorrowed)
				}
				rows[i] += fmt.Sprintf(" %.1f%% (%.1f%%) |", 100*borrowedShare(counted), 100*rejectedShare(counted))
			}
		})
	}
	t.Log("reads borrowed (borrows rejected)\n| | off | inferred | hints | auto |\n" + strings.Join(rows, "\n"))
}

// An agent of protocol 1 would hang up on a request to rest.
func TestReleasedAgentGoesOnWorking(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	g := r.bootForAgent("disk", guest.Config{
		Disks: []string{r.volume("disk", 128*mib)}, Tools: []guest.Tool{guest.Ext4},
		Files: map[string]string{testbed.AgentPath: assert.Must(testbed.Release(testbed.Format1, "vhost-dedup-agent"))},
	})
	g.sh("vhost-dedup-agent --version | grep 'protocol 1'; mkfs.ext4 -q /dev/vda 80M; mount /dev/vda /mnt")
	g.makeTwins()
	g.startAgent()
	g.awaitTracing()
	g.readInVain(func() { g.sh("for i in $(seq 60); do sleep 0.1; head -c $((i * 4096)) /mnt/original >/dev/null; done") })
	g.expect("cat /tmp/agent.log", "vhost-dedup-agent: connected")
	testFilesAreNamed(g)
}

// TestAgentUnderSystemd runs the agent inside the restrictions of its unit, and
// has it walk a whole system's files.
func TestAgentUnderSystemd(t *testing.T) {
	t.Parallel()
	root, err := guest.RootDisk(t.Context())
	check(t, err)
	r := newRig(t, "--cache", "hints")
	r.cli("volume", "import", "root", root)
	g := r.bootForAgent("root", guest.Config{
		Firmware: guest.SeaBIOS, Disks: []string{r.daemon.Socket("root")},
		Files: map[string]string{"/etc/systemd/system/vhost-dedup-agent.service": "../packaging/vhost-dedup-agent.service"},
	})
	g.sh(`find / -xdev -type f -size -64k -exec cat {} + >/dev/null
		cp /usr/local/bin/vhost-dedup-agent /usr/bin; systemctl daemon-reload; systemctl start vhost-dedup-agent`)
	eventually(t, "the agent has connected", func() bool { return r.stats().Agents == 1 })
	g.makeTwins()
	g.sh("chown 1000 /mnt /mnt/original; chmod 700 /mnt")
	testFilesAreNamed(g)
	g.expectSmallAgent()
	g.expect("systemctl stop vhost-dedup-agent; systemctl show -P Result -P NRestarts vhost-dedup-agent", "success\n0")
}

func TestAgentOnTheOlderKernel(t *testing.T) {
	t.Parallel()
	testStorageStacks(t, guest.Linux61)
}
