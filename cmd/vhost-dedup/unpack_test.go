package main

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
)

func TestImportPackedAndPiped(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		// Only its length tells of the hole at its end.
		content := slices.Concat(noise(1, mib/4), make([]byte, 2*mib+512))
		dir := dirWithRaw(t, content)
		c.expectShell(dir, 0, "as raw", "cat raw | TMPDIR=absent vd volume import a -")
		c.expectContent("a", content)

		c.expectShell(dir, 0, `copy goes in "."`, `qemu-img convert -O qcow2 raw x.qcow2 && zstd -q x.qcow2 &&
			TMPDIR=. vd volume import b x.qcow2.zst && test "$(echo *)" = "raw x.qcow2 x.qcow2.zst"`)
		c.expectContent("b", content)
		c.refused(4, "already exists", "volume", "import", "b", dir+"/x.qcow2.zst") // with no word of a copy

		c.expectShell(dir, 2, `"raw.img", "x.qcow2"`, "ln raw raw.img; tar -cf x.ova raw.img x.qcow2; cat x.ova | vd volume import c -")
		v := decode[imported](c, "volume", "import", "c", dir+"/x.ova", "--disk", "raw.img", "--sector-size", "4096", "--private")
		if v.Size != 2*mib+mib/4+4096 || v.SectorSize != 4096 || !v.Private || v.Disk != "raw.img" || !slices.Equal(v.Packing, []string{"tar"}) {
			t.Errorf("imported %+v", v)
		}

		stored := c.stats().PhysicalBlocks
		c.expectShell(dir, 6, "truncated", "head -c 3M /dev/urandom | gzip -1 | head -c -1 | vd volume import d -")
		c.expectVolumes("a b c")
		eventually(t, "the cut stream's blocks are free", func() bool { return c.stats().PhysicalBlocks == stored })
	})
}

// The stream never ends, so only a refusal can end the command.
func TestEndlessStreamIsRefused(t *testing.T) {
	t.Parallel()
	c := newCLI(t, "--max-data", "4M").serving()
	c.ok("volume", "create", "taken", "1M")
	spec, sent := control.Spec{Name: "taken", Size: extent.UnknownSize}, int64(0)
	_, err := control.NewClient(c.RunPath("control")).Import(t.Context(), spec, func(sink extent.Sink) (err error) {
		for ; err == nil; sent++ {
			err = sink(sent*mib, nil) // as for a run of zeros
		}
		return err
	})
	// Some hundreds fit in the socket.
	if fault.KindOf(err) != fault.Conflict || sent > 10_000 {
		t.Errorf("a name that is taken gave %v after %d MiB", err, sent)
	}
	c.expectShell(t.TempDir(), 5, "--max-data", "cat /dev/urandom | vd volume import a -")
	check(t, c.Stop())
	c.expectShell(t.TempDir(), 5, "--max-data", "cat /dev/urandom | vd volume import a -")
	c.expectVolumes("taken")
}

func TestInterruptedPipeLeavesNothing(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		cmd := c.command("volume", "import", "a", "-")
		pipe, err := cmd.StdinPipe()
		check(t, err)
		check(t, cmd.Start())
		_, err = pipe.Write(noise(1, 3*mib)) // returns once the pool has been given some
		check(t, err)
		check(t, cmd.Process.Signal(os.Interrupt))
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != exitInterrupted {
			t.Errorf("the import ended with %v", err)
		}
		c.expectVolumes("")
	})
}

func TestPipeWithinAStoppedPool(t *testing.T) {
	t.Parallel()
	c, content := newCLI(t), noise(1, 4*mib)
	c.ok("volume", "import", "a", c.file("raw", content))
	c.expectShell(t.TempDir(), 1, "TMPDIR", "vd volume export a - | TMPDIR=absent vd volume import b -")
	c.expectShell(t.TempDir(), 0, "temporary copy", "vd volume export a - | TMPDIR=. vd volume import b -")
	c.expectContent("b", content)
}

func TestEstimateUnpacks(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	dir := dirWithRaw(t, noise(1, mib))
	c.expectShell(dir, 0, "", "gzip -k raw; echo 'e3b0 raw' | gzip >SUMS.gz")
	cmd := c.command("estimate", "--json", dir+"/SUMS.gz", dir+"/raw.gz", "-", dir+"/raw")
	cmd.Stdin = bytes.NewReader(noise(2, mib))
	var e estimate.Result
	check(t, json.Unmarshal([]byte(finish(t, cmd).stdout), &e))
	if len(e.Images) != 3 || len(e.Skipped) != 1 || e.Images[1].Size != mib || e.LogicalBlocks != 3*mib/4096 || e.PhysicalBlocks != 2*mib/4096 {
		t.Errorf("estimated %+v", e)
	}
}

func TestPartlyReadInputIsRefused(t *testing.T) {
	t.Parallel()
	c, dir := newCLI(t), dirWithRaw(t, noise(1, 8192))
	c.expectShell(dir, 0, "", "vd estimate - <raw")
	c.expectShell(dir, 2, "512 bytes of it", "{ dd count=1 of=header status=none; vd volume import a -; } <raw")
}

func TestImportRemembersItsImage(t *testing.T) {
	t.Parallel()
	c, dir := newCLI(t), dirWithRaw(t, noise(1, 8192))
	c.expectShell(dir, 0, "read standard input", "vd volume import a - <raw && cat raw | vd volume import b - && cat raw | vd volume import c /dev/fd/0")
	for name, want := range map[string]string{"a": "raw", "b": "standard input", "c": ""} {
		if got := decode[control.Details](c, "volume", "info", name).Source; got != want {
			t.Errorf("%s was imported from %q, want %q", name, got, want)
		}
	}
}
