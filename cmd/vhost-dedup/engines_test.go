package main

import (
	"io/fs"
	"net/http/httptest"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakes3"
	"vhost-dedup/internal/testkit/s3server"
)

// withBucket makes a store in a stand-in for S3, for all later commands.
func (c *cli) withBucket() *fakes3.Bucket {
	bucket := &fakes3.Bucket{}
	server := httptest.NewServer(bucket)
	c.t.Cleanup(server.Close)
	c.Env = append(c.Env, s3server.WithNewKeys().Env(server.Listener.Addr().String())...)
	c.Env = append(c.Env, "VHOST_DEDUP_STORE=s3://store/vms", "VHOST_DEDUP_STORE_KEY_FILE="+c.bed.Path("key"))
	c.ok("store", "init")
	return bucket
}

func TestPruneClaimsNoSpaceThatVersioningKeeps(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	bucket := c.withBucket()
	c.ok("volume", "import", "a", c.file("image", noise(1, mib)))
	leaveGarbage := func(version string) {
		c.ok("volume", "push", "a")
		c.ok("store", "forget", version)
	}
	leaveGarbage("a@1")
	did := decode[report.Pruning](c, "store", "prune")
	assert.True(t, "without versioning it is freed", did.FreedBytes > mib && did.RetainedBytes == 0)
	bucket.Versioning.Store(true)
	leaveGarbage("a@2")
	did = decode[report.Pruning](c, "store", "prune")
	assert.True(t, "with versioning it is retained", did.FreedBytes == 0 && did.RetainedBytes > mib)
	leaveGarbage("a@3")
	expectText(t, c.ok("store", "prune").stdout, "versioning", "lifecycle rule")
}

func TestDaemonNoticesVersioningThatComesLater(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	bucket, content := c.withBucket(), noise(1, mib)
	c.serving().ok("volume", "import", "a", c.file("image", content))
	c.ok("volume", "push", "a")
	bucket.Versioning.Store(true)
	bucket.IgnoresCondition.Store(true)
	c.refused(2, "versioning", "volume", "push", "a")
}

// If the test is root, it uses another user's store from a pool of its own;
// otherwise its own store.
func TestStoreStaysItsOwners(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		owner := os.Getuid()
		if owner == 0 {
			owner = 65534
		}
		check(t, os.Chmod(c.bed.Dir, 0o755))
		dir := c.bed.Path("store")
		check(t, os.Mkdir(dir, 0o700))
		check(t, os.Chown(dir, owner, -1))
		c.Env = append(c.Env, "VHOST_DEDUP_STORE="+dir, "VHOST_DEDUP_STORE_KEY_FILE="+c.bed.Path("key"))
		c.ok("store", "init")
		c.ok("volume", "import", "a", c.file("image", noise(1, mib)))
		c.ok("volume", "push", "a")
		c.ok("volume", "pull", "a", "b", "--lazy")
		for place, want := range map[string]int{dir: owner, c.Pool: os.Getuid()} {
			check(t, filepath.Walk(place, func(path string, info fs.FileInfo, err error) error {
				if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != want {
					t.Errorf("%s does not belong to user %d", path, want)
				}
				if os.IsNotExist(err) { // the daemon's work goes on
					return nil
				}
				return err
			}))
		}
	})
}
