package main

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// withVolumes makes "a" and "b" of one MiB each. They share half of their content.
func (c *cli) withVolumes() (a, b []byte) {
	a, b = noise(1, mib), append(noise(1, mib/2), noise(2, mib/2)...)
	c.ok("volume", "import", "a", c.file("a.img", a), "--format", "raw")
	c.ok("volume", "import", "b", c.file("b.img", b), "--format", "raw")
	return a, b
}

func TestRollbackKeepsSerialAndSettings(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		a, b := c.withVolumes()
		made := decode[[]control.Volume](c, "volume", "snapshot", "a", "a1", "b", "b1", "--private")
		assert.True(t, "both are private snapshots", made[0].Private && made[1].ReadOnly && made[1].Name == "b1")
		want := decode[control.Volume](c, "volume", "set", "a", "--iops", "500", "--bandwidth", "50M")
		assert.Equal(t, "limits", [2]int64{want.IOPS, want.Bandwidth}, [2]int64{500, 50 * mib})
		c.ok("volume", "resize", "a", "2M")

		c.refused(2, "name the volume first", "volume", "rollback", "a1", "a")
		c.refused(2, `a snapshot of "b"`, "volume", "rollback", "a", "b1")
		c.refused(2, "not a snapshot", "volume", "rollback", "a", "b")
		c.refused(2, "itself", "volume", "rollback", "a", "a", "--force")
		c.ok("volume", "rollback", "a", "b1", "--force")
		c.expectContent("a", b)
		c.ok("volume", "rename", "a", "c")
		c.ok("volume", "create", "a", "1M")
		c.refused(2, "an earlier volume", "volume", "rollback", "a", "a1")
		c.ok("volume", "delete", "a")
		want.Name, want.Socket, want.NBD = "c", c.Socket("c"), "nbd+unix:///c?socket="+c.RunPath("nbd")
		assert.Equal(t, "the volume", decode[control.Volume](c, "volume", "rollback", "c", "a1"), want)
		c.expectContent("c", a)
		c.expectVolumes("a1 b b1 c")
	})
}

func TestVolumeOfAVMIsNeitherRolledBackNorRenamed(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	content, _ := c.withVolumes()
	c.ok("volume", "snapshot", "a", "then")
	c.ok("volume", "resize", "a", "2M")
	disk := c.attach("a")
	serial := assert.Must(disk.Serial())
	assert.Must(disk.WriteAt(noise(3, 4096), 0))
	refuseAll := func(words string) {
		t.Helper()
		c.refused(4, words, "volume", "rollback", "a", "then", "--force")
		c.refused(4, words, "volume", "rename", "a", "c")
		assert.Equal(t, "the holder", decode[control.Details](c, "volume", "info", "a").HolderPID, os.Getpid())
	}
	refuseAll("shut that down or detach")
	check(t, c.Kill())
	refuseAll("waiting to get it back")
	c.serving()
	check(t, disk.Reconnect())
	assert.Must(disk.WriteAt(noise(3, 4096), 0))
	disk.Close()
	eventually(t, "the VM has left", func() bool { return !c.volumes()[0].Attached })

	c.ok("volume", "rollback", "a", "then")
	disk = c.attach("a")
	got := make([]byte, mib)
	assert.Must(disk.ReadAt(got, 0))
	assert.True(t, "the disk is as it was", bytes.Equal(got, content) && assert.Must(disk.Size()) == mib)
	disk.Close()
	eventually(t, "the VM has left", func() bool { return !c.volumes()[0].Attached })

	c.refused(4, "already exists", "volume", "rename", "a", "b")
	check(t, os.WriteFile(c.Socket("c"), nil, 0o600))
	c.refused(4, "in the way", "volume", "rename", "a", "c")
	c.ok("volume", "rename", "a", "z")
	assert.Equal(t, "serial", assert.Must(c.attach("z").Serial()), serial)
	assert.Equal(t, "writes counted", c.stats().Volumes[2].Writes.Count, 1)
	_, err := os.Stat(c.Socket("a"))
	assert.Fails(t, err, os.ErrNotExist)

	c.refused(4, "in use", "volume", "delete", "b", "z")
	c.refused(3, `"zz"`, "volume", "delete", "b", "zz")
	c.expectVolumes("b then z")
	c.ok("volume", "delete", "then", "b", "then")
	c.expectVolumes("z")
}

func TestInfoSaysWhereAVolumeCameFromAndWhatItHoldsAlone(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		began := time.Now().Truncate(time.Second)
		c.withVolumes()
		c.ok("volume", "clone", "b", "clone")
		c.ok("volume", "create", "empty", "1M")
		c.refused(2, "too little", "volume", "set", "a", "--bandwidth", "100")
		var origins []string
		for i, d := range decode[[]control.Details](c, "volume", "list", "--exclusive") {
			origins = append(origins, string(d.Origin))
			assert.Equal(t, "exclusive to "+d.Name, d.ExclusiveBytes, []int64{mib / 2, 0, 0, 0}[i])
			assert.True(t, "it has a time", !d.Created.Before(began))
		}
		assert.Equal(t, "origins", strings.Join(origins, " "), "import import clone empty")
		expectText(t, c.ok("volume", "info", "clone").stdout, "as a clone of b")
		expectText(t, c.ok("volume", "list", "--exclusive").stdout, "EXCLUSIVE", "512 KiB")
		c.refused(3, "no volume", "volume", "info", "absent")
	})
}
