package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// installAgent is a script for debugfs that does what the agent's package does.
const installAgent = `cd /usr/bin
write "%s" vhost-dedup-agent
cd /etc/systemd/system
write "%s" vhost-dedup-agent.service
cd sysinit.target.wants
symlink vhost-dedup-agent.service ../vhost-dedup-agent.service
`

// withAgent returns copies of Debian disks that start the agent as they boot.
// It boots none of them, so in all else they stay like the originals.
func withAgent(ctx context.Context, bed *testbed.Bed, disks []string) ([]string, error) {
	agent, err := bed.AgentBinary()
	if err != nil {
		return nil, err
	}
	checkout, err := testbed.Checkout()
	if err != nil {
		return nil, err
	}
	script := bed.Path("install-agent")
	unit := filepath.Join(checkout, "packaging", "vhost-dedup-agent.service")
	if err := os.WriteFile(script, fmt.Appendf(nil, installAgent, agent, unit), 0o600); err != nil {
		return nil, err
	}
	var copies []string
	for _, disk := range disks {
		offset, err := rootOffset(ctx, disk)
		if err != nil {
			return nil, err
		}
		changed := bed.Path("disk")
		if err := rig.Command(ctx, "cp", "--sparse=always", disk, changed); err != nil {
			return nil, err
		}
		if err := rig.Command(ctx, "debugfs", "-w", "-f", script, fmt.Sprint(changed, "?offset=", offset)); err != nil {
			return nil, err
		}
		copies = append(copies, changed)
	}
	return copies, nil
}

// rootOffset returns where a disk's last partition begins.
func rootOffset(ctx context.Context, disk string) (int64, error) {
	out, err := exec.CommandContext(ctx, "partx", "--noheadings", "--output=START", "--nr=-1:-1", disk).Output()
	if err != nil {
		return 0, fmt.Errorf("partx %s: %w", disk, err)
	}
	sector, err := strconv.ParseInt(strings.TrimSpace(string(out)), 10, 64)
	return sector * 512, err
}
