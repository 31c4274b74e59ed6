package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/frontend"
)

func TestVolumeLifeCycle(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		created := decode[control.Volume](c, "volume", "create", "a", "1.5g", "--private")
		if created.Size != 1536*mib || !created.Private || created.Socket != c.Socket("a") {
			t.Errorf("created %+v", created)
		}
		if listening := layout.Listening(created.Socket); listening != (c.Process() != nil) {
			t.Errorf("the socket is listening: %t", listening)
		}
		c.ok("volume", "snapshot", "a", "b")
		c.ok("volume", "resize", "a", "+512MiB")
		c.ok("volume", "set", "a", "--private=false")
		c.ok("volume", "clone", "b", "c")
		c.ok("volume", "resize", "c", "1M", "--force")
		expectText(t, strings.Join(strings.Fields(c.ok("volume", "list").stdout), " "),
			"a 2 GiB 0 B no no read-write b 1.5 GiB 0 B no no snapshot,private c 1 MiB 0 B no no read-write,private")

		c.ok("volume", "delete", "b")
		c.expectVolumes("a c")
		if _, err := os.Lstat(c.Socket("b")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the deleted volume's socket: %v", err)
		}
	})
}

func TestSeveralClones(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		c.ok("volume", "create", "a", "1M")
		clone := func(prefix string, last string) []string {
			args := []string{"volume", "clone", "a"}
			for i := range 33 {
				args = append(args, prefix+strconv.Itoa(i))
			}
			return append(args, last)
		}
		made := decode[[]control.Volume](c, clone("b", "last")...)
		if len(made) != 34 || made[33].Name != "last" || made[33].ReadOnly {
			t.Errorf("made %+v", made)
		}
		c.refused(2, `"c0" is given twice`, clone("c", "c0")...)
		c.refused(4, `the first 32 clones were made, up to "c31"`, clone("c", "last")...)
		if n := len(c.volumes()); n != 1+34+32 {
			t.Errorf("there are %d volumes", n)
		}
	})
}

func TestBadVolumeRequestsHarmNothing(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		content := noise(1, mib)
		image := c.file("image", content)
		c.ok("volume", "import", "a", image)
		c.ok("volume", "snapshot", "a", "frozen")

		c.refused(4, "already exists", "volume", "create", "a", "1G")
		c.refused(4, "already exists", "volume", "clone", "frozen", "a")
		c.refused(4, "already exists", "volume", "import", "a", c.file("other", noise(2, 8*mib)))
		c.refused(2, "up to 64T", "volume", "create", "b", "1P")
		c.refused(2, "up to 64T", "volume", "resize", "a", "+7E")
		c.refused(2, "--force", "volume", "resize", "a", "512K")
		c.refused(2, "clone it", "volume", "resize", "frozen", "1G")
		c.refused(4, "--force", "volume", "export", "a", image)
		c.refused(2, "raw or qcow2", "volume", "export", "a", c.bed.Path("out.vmdk"))
		c.refused(2, "1 to 1000", "stats", "--files", "--limit", "0")
		for _, args := range []string{"volume delete b", "volume clone b c", "volume resize b 1G", "volume set b --private", "qemu-args a b"} {
			c.refused(3, `no volume "b"`, strings.Fields(args)...)
		}
		c.expectVolumes("a frozen")
		c.expectContent("a", content)
	})
}

func TestImagesComeBackAndTakeWhatWasEstimated(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		shared := noise(1, 5*mib)
		first := slices.Concat(shared, make([]byte, 9*mib), shared, noise(2, 1536))
		second := slices.Concat(noise(3, mib), shared)
		raw, packed := c.file("first disk", first), c.bed.Path("second disk")
		runTool(t, "qemu-img", "convert", "-c", "-O", "qcow2", c.file("second", second), packed)

		const wantLogical, wantPhysical = 16*mib/4096 + 1, 6*mib/4096 + 1
		estimated := decode[estimate.Result](c, "estimate", raw, packed)
		if estimated.LogicalBlocks != wantLogical || estimated.PhysicalBlocks != wantPhysical || estimated.Images[1].AddedBlocks != mib/4096 {
			t.Errorf("estimated %+v", estimated)
		}
		c.ok("volume", "import", "first", raw)
		c.ok("volume", "import", "second", packed)
		if s := c.stats(); s.LogicalBlocks != wantLogical || s.PhysicalBlocks != wantPhysical {
			t.Errorf("%d blocks are stored as %d, want %d as %d", s.LogicalBlocks, s.PhysicalBlocks, wantLogical, wantPhysical)
		}
		c.expectContent("second", second)
		c.ok("volume", "clone", "first", "copy")
		c.ok("volume", "delete", "first")
		c.expectContent("copy", first)
		exported := c.bed.Path("out.qcow2")
		c.ok("volume", "export", "copy", exported)
		runTool(t, "qemu-img", "compare", "-f", "raw", "-F", "qcow2", raw, exported)
	})
}

func TestFailedImportLeavesNothing(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		// The cut is found only once most of the image has been stored.
		image := c.bed.Path("image")
		runTool(t, "qemu-img", "convert", "-O", "qcow2", c.file("raw", slices.Concat(noise(1, 5*mib), make([]byte, mib), noise(2, mib), make([]byte, mib), noise(3, mib))), image)
		info, err := os.Stat(image)
		check(t, err)
		check(t, os.Truncate(image, info.Size()-1000))
		c.refused(6, "truncated", "volume", "import", "a", image)
		if s := c.stats(); len(s.Volumes) != 0 || s.PhysicalBlocks != 0 {
			t.Errorf("left %d volumes and %d blocks", len(s.Volumes), s.PhysicalBlocks)
		}
	})
}

func TestInterruptedImportLeavesNothing(t *testing.T) {
	t.Parallel()
	for name, interrupt := range map[string]func(*cli, context.CancelFunc){
		"client gone":    func(_ *cli, cancel context.CancelFunc) { cancel() },
		"daemon stopped": func(c *cli, _ context.CancelFunc) { check(c.t, c.Restart(c.t.Context())) },
		"daemon killed":  func(c *cli, _ context.CancelFunc) { check(c.t, c.Kill()); c.serving() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCLI(t).serving()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			client := control.NewClient(c.RunPath("control"))
			_, err := client.Import(ctx, control.Spec{Name: "a", Size: 8 * mib}, func(sink extent.Sink) error {
				check(t, sink(0, noise(1, mib)))
				eventually(t, "the first part is stored", func() bool { return c.stats().PhysicalBlocks > 0 })
				c.expectVolumes("")
				interrupt(c, cancel)
				eventually(t, "the first part is freed", func() bool { return c.stats().PhysicalBlocks == 0 })
				return nil
			})
			if err == nil {
				t.Error("the import succeeded")
			}
			c.ok("volume", "create", "a", "1M")
		})
	}
}

func TestFullPoolRefusesImport(t *testing.T) {
	t.Parallel()
	c := newCLI(t, "--max-data", "2M").serving()
	image := c.file("image", noise(1, 16*mib))
	c.refused(5, "--max-data", "volume", "import", "a", image)
	check(t, c.Stop())
	c.refused(5, "--max-data", "volume", "import", "a", image)
	c.expectVolumes("")
}

func TestVolumeInUseIsDeletedOnlyByForce(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.ok("volume", "create", "a", "1M")
	vm, err := net.Dial("unix", c.Socket("a"))
	check(t, err)
	defer vm.Close()
	eventually(t, "the volume is attached", func() bool { return c.volumes()[0].Attached })
	c.refused(4, "--force", "volume", "delete", "a")
	c.ok("volume", "delete", "a", "--force")
	c.expectVolumes("")
}

// Commands race each other for the pool, and then a daemon that is starting.
func TestCommandsTakeTurns(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	var commands errgroup.Group
	for i := range 8 {
		commands.Go(func() error {
			_, err := c.CreateVolume(t.Context(), fmt.Sprint("v", i), mib)
			return err
		})
	}
	c.serving()
	check(t, commands.Wait())
	c.expectVolumes("v0 v1 v2 v3 v4 v5 v6 v7")
	for _, v := range c.volumes() {
		if !layout.Listening(v.Socket) {
			t.Errorf("%s is not served", v.Name)
		}
	}
}

func TestCheckNamesTheDamage(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "data")
	c := newCLI(t, "--data", data).serving()
	content := noise(1, mib)
	c.ok("volume", "import", "a", c.file("image", content))
	c.refused(4, "stop it first", "check")
	check(t, c.Stop())
	if found := decode[control.Findings](c, "check", "--data", "--repair"); !found.Clean {
		t.Fatalf("a sound pool: %+v", found)
	}

	stored, err := os.ReadFile(data)
	check(t, err)
	stored[bytes.Index(stored, content[8192:12288])] ^= 1
	check(t, os.WriteFile(data, stored, 0o600))
	o := finish(t, c.command("check", "--data"))
	if o.code != 6 {
		t.Errorf("exit code %d", o.code)
	}
	expectText(t, o.stdout, "volume a, 4 KiB at offset 8192")
	out := c.bed.Path("out")
	c.refused(6, "damaged", "volume", "export", "a", out)
	if _, err := os.Stat(out); err == nil {
		t.Error("a failed export left its file")
	}
}

func TestExportIsOfOneMoment(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	content := noise(1, 16*mib)
	c.ok("volume", "import", "a", c.file("image", content))
	disk, err := frontend.Connect(c.Socket("a"), frontend.Options{})
	check(t, err)
	defer disk.Close()

	// The daemon cannot reach the end while we hold up its first extents.
	exported := make([]byte, len(content))
	check(t, control.NewClient(c.RunPath("control")).Export(t.Context(), "a", func(offset int64, data []byte) (err error) {
		copy(exported[offset:], data)
		if offset == 0 {
			_, err = disk.WriteAt(noise(2, 4096), 16*mib-4096)
		}
		return err
	}))
	if !bytes.Equal(exported, content) {
		t.Error("the export holds a write that came after it began")
	}
	if s := c.stats(); s.PhysicalBlocks != 16*mib/4096 {
		t.Errorf("%d blocks are stored after the export", s.PhysicalBlocks)
	}
}
