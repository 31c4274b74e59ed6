package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// rot changes the stored copy of some content, behind the back of any daemon.
func rot(t *testing.T, path string, content []byte) {
	t.Helper()
	at := bytes.Index(assert.Must(os.ReadFile(path)), content)
	file := assert.Must(os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0))
	defer file.Close()
	assert.Must(file.WriteAt([]byte("rotten"), int64(at)))
}

func TestScrubNamesDamageAndIsRemembered(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		a, _ := c.withVolumes()
		expectText(t, c.ok("stats").stdout, "none yet")
		assert.Equal(t, "blocks verified", decode[control.Findings](c, "scrub").Blocks, 384)
		expectText(t, c.ok("stats").stdout, ", clean")

		// Nothing has read these, so no cache has them.
		rot(t, filepath.Join(c.Pool, "data"), a[8192:][:4096])
		o := finish(t, c.command("scrub"))
		assert.Equal(t, "exit code", o.code, 6)
		expectText(t, o.stdout, "volume a, 4 KiB at offset 8192", "volume b, 4 KiB at offset 8192")
		check(t, c.Stop())
		assert.Equal(t, "blocks left damaged", c.stats().LastScrub.Damaged, 1)
	})
}

func TestMoveDataHarmsOnlyWhatItNames(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		a, _ := c.withVolumes()
		own, outside, precious := filepath.Join(c.Pool, "data"), c.bed.Path("data"), c.file("precious", noise(9, 16*mib))
		c.refused(4, "--force", "move-data", precious)
		c.refused(2, "metadata", "move-data", filepath.Join(c.Pool, "journal"), "--force")
		c.refused(2, "file of a pool", "move-data", filepath.Join(c.Pool, "daemon.json"), "--force")
		c.refused(3, "no such file", "move-data", filepath.Join(outside, "data"))
		c.refused(2, "name a file in it", "move-data", c.bed.Dir)
		c.refused(2, "name a file in it", "move-data", outside+"/")
		assert.True(t, "the file is untouched", bytes.Equal(assert.Must(os.ReadFile(precious)), noise(9, 16*mib)))

		moved := decode[control.Moved](c, "move-data", outside)
		assert.Equal(t, "the move", moved, control.Moved{From: own, To: outside, BytesCopied: moved.BytesCopied, Removed: true})
		expectText(t, c.ok("move-data", outside).stdout, "already")
		expectText(t, c.ok("move-data", precious, "--force").stdout, outside+" is deleted")
		expectText(t, c.ok("move-data", own).stdout, "not erased")
		check(t, c.Stop())
		assert.Equal(t, "the data's path", c.stats().DataPath, own)
		c.expectContent("a", a)
	})
}
