//go:build long

package e2e

import (
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// releases are the last programs that wrote each earlier format.
var releases = map[string]string{"format 1": testbed.Format1, "format 2": testbed.Format2}

// endings are the ways in which a daemon makes way for the next.
var endings = map[string]func(*testbed.Daemon) error{"stopped": (*testbed.Daemon).Stop, "killed": (*testbed.Daemon).Kill}

// releaseRig runs the program of that commit. Current is today's.
func releaseRig(t *testing.T, commit string, serveFlags ...string) (r rig, current string) {
	t.Helper()
	t.Parallel()
	r = rig{t, assert.Must(testbed.ForTest(t).NewDaemon(serveFlags...))}
	current = r.daemon.Use(assert.Must(testbed.Release(commit, "vhost-dedup")))
	r.must(r.daemon.Start(t.Context()))
	return r, current
}

// killSuccessors starts daemons that die at some point of the upgrade, or after it.
func (r rig) killSuccessors() {
	for range 5 {
		successor := r.daemon.Command(r.Context(), "serve")
		r.must(successor.Start())
		time.Sleep(rand.N(60 * time.Millisecond))
		r.must(successor.Process.Kill())
		_ = successor.Wait()
	}
}

func TestUpgradeUnderLoadIsOnlyAPause(t *testing.T) {
	for format, commit := range releases {
		for name, stop := range endings {
			t.Run(format+", "+name, func(t *testing.T) {
				r, current := releaseRig(t, commit)
				base := r.create("base", 64*workload.MiB, frontend.Options{})
				r.must(base.Fill(nil))
				r.cli("volume", "snapshot", "base", "snapshot")
				base.Close()
				restarts := 0
				churnThrough(r, 12, 128, func() {
					r.must(stop(r.daemon))
					if restarts++; restarts == 6 {
						r.daemon.Use(current)
						r.killSuccessors()
					}
					r.must(r.daemon.Start(t.Context()))
				})
				r.must(r.daemon.Start(t.Context()))
				r.must(r.attach("snapshot", base.Blocks, frontend.Options{}).Verify())
			})
		}
	}
}

// upgrading reports whether the background part has yet to end. A daemon that is killed
// at that end may not log it, but the next removes format 2's table of blocks.
func (r rig) upgrading() bool {
	_, err := os.Stat(filepath.Join(r.daemon.Pool, "blocks"))
	return err == nil && !strings.Contains(r.daemon.Log(), "finished the upgrade")
}

// importCounters makes a volume whose blocks are compressed, and take next to no space.
func (r rig) importCounters(name string, blocks int) []pattern.ID {
	content := make([]pattern.ID, blocks)
	cmd := r.daemon.Command(r.Context(), "volume", "import", name, "-", "--format", "raw")
	image := assert.Must(cmd.StdinPipe())
	r.must(cmd.Start())
	block := make([]byte, blockSize)
	for i := range content {
		content[i] = pattern.Counter(int64(i))
		content[i].Fill(block)
		assert.Must(image.Write(block))
	}
	r.must(errors.Join(image.Close(), cmd.Wait()))
	return content
}

// The pool's tables are larger than the daemon's memory for them, so the upgrade takes
// several checkpoints. Guests read the old blocks, share them and free them all the while.
func TestGuestsWorkThroughTheBackgroundPartOfAnUpgrade(t *testing.T) {
	for name, stop := range endings {
		t.Run(name, func(t *testing.T) {
			r, current := releaseRig(t, testbed.Format2, "--memory", "32M")
			const blocks = 2048 * workload.MiB
			original := r.importCounters("old", blocks)
			r.cli("volume", "clone", "old", "clone")
			lasting := frontend.Options{Reconnect: true}
			old, clone := r.attach("old", original, lasting), r.attach("clone", original, lasting)

			var rounds [2]atomic.Int64
			var stops []func()
			for i, v := range []*workload.Volume{old, clone} {
				stops = append(stops, r.background(func(func() bool) error {
					// The two have the same seed, so they free the blocks that they shared.
					job := workload.Job{Random: true, Depth: 8, Seed: uint64(rounds[i].Load()), Until: count(64)}
					defer rounds[i].Add(1)
					return readAndOverwrite(v, job, original)
				}))
			}
			awaitRounds := func() {
				for i := range rounds {
					before := rounds[i].Load()
					r.eventually("the guests work", func() bool { return rounds[i].Load() > before+1 || r.Failed() })
				}
			}

			awaitRounds()
			r.must(stop(r.daemon))
			r.daemon.Use(current)
			r.must(r.daemon.Start(t.Context()))
			assert.True(t, "guests are served before the upgrade has ended", r.upgrading())
			turns := 0
			for deadline := time.Now().Add(20 * time.Minute); r.upgrading() && !r.Failed(); turns++ {
				if awaitRounds(); turns < 3 {
					r.must(r.daemon.Kill())
					r.must(r.daemon.Start(t.Context()))
				}
				if time.Now().After(deadline) {
					t.Fatal("the upgrade does not end under load")
				}
			}
			t.Logf("the upgrade lasted for %d turns of the guests", turns)
			r.must(r.daemon.Kill())
			r.must(r.daemon.Start(t.Context()))
			awaitRounds()
			for _, stop := range stops {
				stop()
			}
			r.must(errors.Join(old.Verify(), clone.Verify()))
			r.checkPool()
		})
	}
}

// readAndOverwrite reads each of job's blocks before and after it changes it, to
// something new or to another of known.
func readAndOverwrite(v *workload.Volume, job workload.Job, known []pattern.ID) error {
	write := job
	write.Write, write.Content = true, func(block int) pattern.ID {
		if block%2 == 0 {
			return known[len(known)-1-block]
		}
		return pattern.New()
	}
	for _, j := range []workload.Job{job, write, job} {
		if _, err := v.Run(j); err != nil {
			return err
		}
	}
	return nil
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
	for format, commit := range releases {
		t.Run(format, func(t *testing.T) {
			r, current := releaseRig(t, commit)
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
		})
	}
}
