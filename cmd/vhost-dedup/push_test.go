package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

func (c *cli) sameStore() *cli {
	other := newCLI(c.t)
	other.Env = c.Env
	return other
}

func TestNightlySnapshotsAreBackupsOfTheirVolume(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		c.withStore()
		c.ok("volume", "import", "web", c.file("image", noise(1, mib)))
		c.ok("volume", "snapshot", "web", "old")
		for night, size := range []string{"2M", "3M"} {
			c.ok("volume", "resize", "web", size)
			c.ok("volume", "snapshot", "web", "nightly")
			did := decode[control.Pushed](c, "volume", "push", "nightly", "--as", "web")
			assert.Equal(t, "bytes read", did.BytesRead, []int64{mib, 0}[night])
			assert.Equal(t, "warnings", strings.Join(did.Warnings, "; "), "")
			c.ok("volume", "delete", "nightly")
		}
		expectText(t, c.ok("volume", "push", "old", "--as", "web").stderr, "web@3 has older content than web@2")
		expectText(t, c.ok("volume", "info", "web").stdout, "web@2 in")
		expectText(t, c.ok("store", "list").stdout, "(late: as of")
		assert.Equal(t, "the latest", decode[control.Pulled](c.sameStore(), "volume", "pull", "web").Version, "web@2")
		assert.Equal(t, "forgotten", strings.Join(decode[[]string](c, "store", "forget", "web", "--keep-last", "1"), " "), "web@1 web@3")
	})
}

func TestRetentionKeepsEachVolumeOfASharedName(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	c.withStore()
	other := c.sameStore()
	for _, host := range []*cli{c, other} {
		host.ok("volume", "create", "web", "1M")
		host.ok("volume", "snapshot", "web", "nightly")
	}
	c.ok("volume", "push", "nightly", "--as", "web")
	expectText(t, other.ok("volume", "push", "nightly", "--as", "web").stderr, "web@1", "of another volume")
	other.ok("volume", "push", "web")
	o := c.ok("store", "forget", "web", "--keep-last", "1")
	expectText(t, o.stdout, "Forgot web@2.")
	expectText(t, o.stderr, "backups of 2 volumes")
}

func TestPushAfterALossCanBePulled(t *testing.T) {
	t.Parallel()
	c, content := newCLI(t), noise(1, mib)
	dir, _ := c.withStore()
	c.ok("volume", "import", "web", c.file("image", content))
	c.ok("volume", "push", "web")
	check(t, os.Remove(assert.Must(filepath.Glob(dir + "/packs/*"))[0]))
	expectText(t, c.ok("volume", "push", "web").stderr, "lost all or part of web@1", "store check")
	other := c.sameStore()
	other.ok("volume", "pull", "web")
	other.expectContent("web", content)

	c.ok("store", "forget", "web@1")
	c.ok("volume", "push", "web")
	check(t, os.Remove(dir+"/versions/web/0000000003"))
	o := finish(t, c.command("store", "check"))
	assert.Equal(t, "the check's exit code", o.code, 6)
	expectText(t, o.stdout, "it harms web@3")
	other.refused(6, "web@3", "volume", "pull", "web", "again")
	c.refused(6, "nothing was pruned", "store", "prune")
	expectText(t, c.ok("volume", "push", "web").stderr, "lost all or part of web@3")
	c.ok("store", "forget", "web@3")
	assert.True(t, "the store is clean", decode[report.StoreFindings](c, "store", "check").Clean)
}

func TestFailedPushIsLoggedAndCounted(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	dir, _ := c.withStore()
	c.ok("volume", "create", "web", "1M")
	counts := func() []int64 {
		s := c.stats()
		return []int64{s.PushesFailed, s.StoreOutages, s.StoresUnreachable}
	}
	check(t, os.Rename(dir, dir+"-away"))
	for range 2 {
		c.refused(3, "no store", "volume", "push", "web")
	}
	assert.True(t, "two failures in one outage", slices.Equal(counts(), []int64{2, 1, 1}))
	expectText(t, c.Log(), "a push has failed", "the store does not answer")
	expectText(t, c.ok("stats").stdout, "2 have failed", "OUTAGE")
	check(t, os.Rename(dir+"-away", dir))
	c.ok("volume", "push", "web")
	assert.True(t, "the outage is over", slices.Equal(counts(), []int64{2, 1, 0}))
}
