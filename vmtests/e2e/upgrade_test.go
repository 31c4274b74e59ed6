//go:build long

package e2e

import (
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// format1Rig runs the program that wrote that format. Current is today's.
func format1Rig(t *testing.T, serveFlags ...string) (r rig, current string) {
	t.Helper()
	t.Parallel()
	r = rig{t, assert.Must(testbed.ForTest(t).NewDaemon(serveFlags...))}
	current = r.daemon.Use(assert.Must(testbed.Release(testbed.Format1, "vhost-dedup")))
	r.must(r.daemon.Start(t.Context()))
	return r, current
}

func TestUpgradeUnderLoadIsOnlyAPause(t *testing.T) {
	for name, stop := range map[string]func(*testbed.Daemon) error{"stopped": (*testbed.Daemon).Stop, "killed": (*testbed.Daemon).Kill} {
		t.Run(name, func(t *testing.T) {
			r, current := format1Rig(t)
			base := r.create("base", 64*workload.MiB, frontend.Options{})
			r.must(base.Fill(nil))
			r.cli("volume", "snapshot", "base", "snapshot")
			base.Close()
			restarts := 0
			churnThrough(r, 12, 128, func() {
				r.must(stop(r.daemon))
				if restarts++; restarts == 6 {
					r.daemon.Use(current)
					for range 5 { // these die at some point of the upgrade, or after it
						successor := r.daemon.Command(t.Context(), "serve")
						r.must(successor.Start())
						time.Sleep(rand.N(60 * time.Millisecond))
						r.must(successor.Process.Kill())
						_ = successor.Wait()
					}
				}
				r.must(r.daemon.Start(t.Context()))
			})
			r.must(r.daemon.Start(t.Context()))
			r.must(r.attach("snapshot", base.Blocks, frontend.Options{}).Verify())
		})
	}
}

func contentOf(dir string) map[string]string {
	content := map[string]string{}
	for _, entry := range assert.Must(os.ReadDir(dir)) {
		if entry.Type().IsRegular() {
			content[entry.Name()] = string(assert.Must(os.ReadFile(filepath.Join(dir, entry.Name()))))
		}
	}
	return content
}

func TestEarlierReleaseRefusesAnUpgradedPoolUntouched(t *testing.T) {
	r, current := format1Rig(t)
	r.cli("volume", "create", "disk", "1M")
	r.must(r.daemon.Stop())
	earlier := r.daemon.Use(current)
	r.cli("volume", "list")
	before := contentOf(r.daemon.Pool)
	r.daemon.Use(earlier)
	for _, command := range []string{"serve", "serve --force", "volume delete disk", "volume create other 1M", "check --repair"} {
		_, err := r.daemon.Run(t.Context(), strings.Fields(command)...)
		assert.True(t, command+" says to upgrade", err != nil && strings.Contains(err.Error(), "upgrade vhost-dedup"))
	}
	assert.True(t, "the pool is untouched", maps.Equal(before, contentOf(r.daemon.Pool)))
}
