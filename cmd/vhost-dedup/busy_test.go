package main

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
)

// The daemon cannot reach the end of an export while we hold up its first extent.
func TestStalledExportHoldsUpNoCommand(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	content, client := bytes.Repeat(noise(1, extent.MaxBytes/4), 9), control.NewClient(c.RunPath("control"))
	c.ok("volume", "import", "a", c.file("image", content))
	c.ok("volume", "snapshot", "a", "s")
	exported := make([]byte, len(content))
	export := func(name string, meanwhile ...string) error {
		return client.Export(t.Context(), name, func(offset int64, data []byte) error {
			copy(exported[offset:], data)
			for ; len(meanwhile) > 0; meanwhile = meanwhile[1:] {
				c.ok(strings.Fields("volume " + meanwhile[0])...)
			}
			return nil
		})
	}
	check(t, export("a", "resize a 1M --force", "rename a b", "delete b --force", "create a 1M"))
	assert.True(t, "the export is of its first moment", bytes.Equal(exported, content))
	err := export("s", "delete s")
	assert.True(t, "that of a snapshot fails once it is deleted", err != nil && strings.Contains(err.Error(), "deleted"))
}

func TestExportThatWaitsForAStoreHoldsUpNoCommand(t *testing.T) {
	b, c, g := pullUnpinned(t)
	path := c.bed.Path("export")
	export := assert.Must(c.bed.Start(c.serving().command("volume", "export", "a", path)))
	eventually(t, "the export waits", func() bool { return c.stats().StoreReadsWaiting > 0 })
	c.ok("volume", "rename", "a", "b")
	c.ok("volume", "delete", "b", "--force")
	g.stalled.Store(false)
	check(t, export.Wait())
	assert.True(t, "the image is whole", bytes.Equal(assert.Must(os.ReadFile(path)), b.content))
	eventually(t, "the secrets go with the export's snapshot", func() bool { return len(c.secrets()) == 0 })
}

func TestCommandBehindAStalledImportIsToldWhy(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	_, err := control.NewClient(c.RunPath("control")).Import(t.Context(), control.Spec{Name: "a", Size: 8 * mib}, func(sink extent.Sink) error {
		check(t, sink(0, noise(1, mib)))
		eventually(t, "the import is under way", func() bool { return c.stats().PhysicalBlocks > 0 })
		c.refused(4, "is being imported", "volume", "create", "a", "1M")
		return nil
	})
	check(t, err)
}

// An export learns the size before it reads, and may wait for its pipe in between.
func TestExportOfAVolumeThatShrankMeanwhileFails(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	client := control.NewClient(c.RunPath("control"))
	v := assert.Must(control.CreateVolume.Call(t.Context(), client, "", control.Spec{Name: "a", Size: 2 * mib}))
	check(t, client.Export(t.Context(), "a", expectSize(v, nil)))
	assert.Must(control.UpdateVolume.Call(t.Context(), client, "a", control.Change{Size: new(int64(mib)), Force: true}))
	assert.True(t, "the export fails", client.Export(t.Context(), "a", expectSize(v, nil)) != nil)
}
