package main

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// zero overwrites the start of a file, or with a negative length all of it.
func zero(t *testing.T, path string, length int64) {
	t.Helper()
	file := assert.Must(os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0))
	defer file.Close()
	if length < 0 {
		length = assert.Must(file.Stat()).Size()
	}
	assert.Must(file.Write(make([]byte, length)))
}

func TestDaemonStartsPastBadSectorsAndCountsThem(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.withStore()
	a, _ := c.withVolumes()
	c.ok("volume", "push", "a")
	zero(t, c.secrets()[0], 4096)
	zero(t, filepath.Join(c.Pool, "daemon.json"), -1)
	zero(t, filepath.Join(c.Pool, "daemon.copy"), 4096)
	assert.Equal(t, "repairs of a scrub", len(decode[control.Findings](c, "scrub").Repaired), 2)
	check(t, c.Stop())

	for _, path := range []string{filepath.Join(c.Pool, "data"), filepath.Join(c.Pool, "superblock.0"), c.secrets()[0]} {
		zero(t, path, 4096)
	}
	c.serving().expectContent("a", a)
	assert.Equal(t, "pages that were mended", c.stats().MetadataMended, 3)
	expectText(t, c.ok("stats").stdout, "3 damaged pages")

	zero(t, assert.Must(filepath.Glob(filepath.Join(c.Pool, "store-cache", "*", "index")))[0], 16*4096)
	c.ok("volume", "push", "b")
	assert.True(t, "pages of the store's index are counted too", c.stats().MetadataMended > 3)
}

func TestRepairUsesTheBackupAndNamesTheRest(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	dir, _ := c.withStore()
	a, _ := c.withVolumes()
	c.ok("volume", "push", "a")
	c.ok("volume", "snapshot", "a", "a1")
	zero(t, filepath.Join(c.Pool, "maps"), 512<<10)
	zero(t, filepath.Join(c.Pool, "tables.parity"), -1)

	check(t, os.Rename(dir, dir+".away"))
	o := finish(t, c.command("check", "--repair"))
	assert.Equal(t, "exit code", o.code, 6)
	expectText(t, o.stdout, "another repair tries again", "volume a, 1 MiB at offset 0", "volume a1, 1 MiB", "volume b, 1 MiB", "lost-and-found")
	check(t, os.Rename(dir+".away", dir))
	o = finish(t, c.command("check", "--repair"))
	assert.Equal(t, "exit code", o.code, 6)
	expectText(t, o.stdout, "taken from the backup", "volume b, 1 MiB")
	c.expectContent("a", a)
	c.expectContent("a1", a)
	c.ok("volume", "delete", "b", "lost-and-found")
	c.ok("check", "--data")
	assert.Equal(t, "pins that are left", len(assert.Must(filepath.Glob(filepath.Join(dir, "pins", "*")))), 0)
}
