package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/partitioned"
)

// expectShell runs a script in dir, with vd for the program.
func (c *cli) expectShell(dir string, code int, words, script string) {
	c.t.Helper()
	cmd := c.command()
	bash, err := exec.LookPath("bash")
	check(c.t, err)
	cmd.Args = append([]string{bash, "-o", "pipefail", "-c", `program=("$@"); vd() { "${program[@]}" "$@"; }; ` + script, "bash"}, cmd.Args...)
	cmd.Path, cmd.Dir = bash, dir
	if o := finish(c.t, cmd); o.code != code || !strings.Contains(o.stderr, words) {
		c.t.Errorf("%s: exit code %d and %q; want %d and %q", script, o.code, o.stderr, code, words)
	}
}

// dirWithRaw returns a new directory that has content in a file named raw.
func dirWithRaw(t *testing.T, content []byte) string {
	t.Helper()
	dir := t.TempDir()
	check(t, os.WriteFile(dir+"/raw", content, 0o600))
	return dir
}

func TestImportSaysWhatItFound(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		large, old := noise(1, mib), noise(2, mib)
		partitioned.GPT(large, 4096, partitioned.Entry{Start: 6, Count: 100})
		partitioned.MBR(old, partitioned.Entry{Type: partitioned.Linux, Start: 63, Count: 1000})
		largePath, oldPath := c.file("large", large), c.bed.Path("old.vhd")
		runTool(t, "qemu-img", "convert", "-O", "vpc", "-o", "subformat=fixed,force_size", c.file("old", old), oldPath)

		if v := decode[imported](c, "volume", "import", "large", largePath); v.SectorSize != 4096 || v.Format != "raw" || v.Warnings != nil {
			t.Errorf("imported %+v", v)
		}
		if v := decode[imported](c, "volume", "import", "small", largePath, "--sector-size", "512"); v.SectorSize != 512 || len(v.Warnings) != 1 {
			t.Errorf("imported %+v", v)
		}
		o := c.ok("volume", "import", "old", oldPath)
		expectText(t, o.stdout, "Imported old (1 MiB)")
		expectText(t, o.stderr, "as vhd, with 512-byte sectors", "warning", "sector 63")
		expectText(t, c.ok("estimate", oldPath).stderr, "warning", "sector 63")
		c.expectContent("old", old)

		c.refused(2, `begins "<html>`, "volume", "import", "page", c.file("x.qcow2", []byte("<html>Not Found</html>")))
		c.refused(2, "4096", "volume", "import", "odd", largePath, "--sector-size", "1024")
		c.expectVolumes("large old small")
	})
}

func TestImportFromStandardInput(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	dir := dirWithRaw(t, noise(1, mib))
	c.expectShell(dir, 0, "", "qemu-img convert -O qcow2 raw x.qcow2")
	for i, source := range []string{"- <x.qcow2", "/dev/stdin <x.qcow2", "/dev/fd/7 7<x.qcow2", "- <raw"} {
		c.expectShell(dir, 0, "", fmt.Sprintf("vd volume import v%d %s && vd volume export v%[1]d - | cmp - raw", i, source))
	}
	c.expectShell(dir, 2, "not a file", "vd volume import a - </dev/null")
	c.expectVolumes("v0 v1 v2 v3")
}

func TestEstimateCountsEachDiskOnce(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	dir := t.TempDir()
	for i, kind := range []string{"monolithicFlat", "twoGbMaxExtentFlat", "twoGbMaxExtentSparse"} {
		runTool(t, "qemu-img", "convert", "-O", "vmdk", "-o", "subformat="+kind, c.file("raw", noise(byte(i), mib)), filepath.Join(dir, kind+".vmdk"))
	}
	files, err := filepath.Glob(dir + "/*")
	check(t, err)
	sums := c.file("SHA256SUMS", []byte("e3b0c442  a.vmdk\n"))
	args := slices.Concat([]string{"estimate", sums}, files)
	if e := decode[estimate.Result](c, args...); len(e.Images) != 3 || len(e.Skipped) != 4 || e.LogicalBlocks != 3*mib/4096 || e.PhysicalBlocks != e.LogicalBlocks {
		t.Errorf("estimated %+v", e)
	}
	expectText(t, c.ok(args...).stderr, "skipped", "is a part of", "SHA256SUMS")
	c.refused(2, "not a disk", "estimate", sums)
	c.refused(2, `begins "<html>`, append(args, c.file("x.qcow2", []byte("<html>")))...)
}

func TestExportAsAStream(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		dir := dirWithRaw(t, slices.Concat(make([]byte, mib), noise(1, 5*mib), make([]byte, mib+512)))
		c.ok("volume", "import", "a", dir+"/raw")
		for _, script := range []string{
			"vd volume export a - | gzip -1 >backup && gzip -d <backup | cmp - raw && test ! -e ./-",
			"vd volume export a /dev/stdout | cmp - raw",
			"vd volume export a - >out.zst && zstd -dc out.zst | cmp - raw",
			"{ echo head; vd volume export a /dev/stdout; } >out && tail -c +6 out | cmp - raw",
			"vd volume export a >(cmp - raw) && wait $!",
			"mkfifo pipe; cmp pipe raw & vd volume export a pipe && wait $! && test -p pipe",
		} {
			c.expectShell(dir, 0, "", script)
		}
		c.expectShell(dir, 1, "reader went away", "vd volume export a - | head -c 1")
		c.expectShell(dir, 5, "full", "vd volume export a - >/dev/full")
		c.expectShell(dir, 1, "too large", "ulimit -f 1024; trap '' XFSZ; vd volume export a - >out")
		c.expectShell(dir, 0, "temporary copy", "vd volume export a - --format qcow2 | cat >out && qemu-img compare -F qcow2 raw out")
		c.expectShell(dir, 1, "too large", "ulimit -f 1024; trap '' XFSZ; vd volume export a cut.zst || { test ! -e cut.zst; exit $(($? + 1)); }")
		c.expectShell(dir, 2, "terminal", "vd volume export a - >"+newTerminal(t))
		c.expectShell(dir, 2, "terminal", "vd volume export a "+newTerminal(t))
		c.expectVolumes("a")
	})
}

// newTerminal returns the path of a pseudo-terminal.
func newTerminal(t *testing.T) string {
	t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	t.Cleanup(func() { _ = master.Close() })
	check(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	check(t, err)
	return fmt.Sprint("/dev/pts/", number)
}

func TestExportSparesThePool(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		content := noise(1, mib)
		c.ok("volume", "import", "a", c.file("raw", content))
		data := filepath.Join(c.Pool, "data")
		c.refused(2, "pool", "volume", "export", "a", data, "--force")
		c.expectShell(t.TempDir(), 2, "pool", "vd volume export a - 1<>"+data)
		c.expectContent("a", content)
	})
}

func TestEstimateForetellsWhatImportStores(t *testing.T) {
	t.Parallel()
	program := assert.Must(os.ReadFile(os.Args[0]))
	program = program[:min(len(program), 8*mib)]
	// A hole in every other block, and a copy that differs in one block of each MiB.
	sparse, patched := halfEmpty(1, 8*mib), bytes.Clone(program)
	for at := 0; at < len(sparse); at += 8192 {
		clear(sparse[at : at+4096])
	}
	for at := 8192; at < len(patched); at += mib {
		patched[at]++
	}
	counted := make([]byte, 8*mib)
	for at := 0; at < len(counted); at += 4096 {
		binary.BigEndian.PutUint32(counted[at:], uint32(at))
	}
	for name, images := range map[string][][]byte{
		"programs": {program, patched}, "sparse": {sparse}, "noise": {noise(2, 4*mib)}, "nearly empty": {counted},
	} {
		c := newCLI(t)
		args := []string{"estimate", "--format", "raw"}
		for i, image := range images {
			args = append(args, c.file("image", image))
			c.ok("volume", "import", fmt.Sprint("v", i), args[len(args)-1], "--format", "raw")
		}
		e, s := decode[estimate.Result](c, args...), c.stats()
		t.Logf("%s: estimated %d bytes, and stored %d", name, e.StoredBytes, s.StoredBytes)
		if e.LogicalBlocks != s.LogicalBlocks || e.PhysicalBlocks != s.PhysicalBlocks || math.Abs(float64(e.StoredBytes)/float64(s.StoredBytes)-1) > 0.02 {
			t.Errorf("%s: estimated %+v, and got %+v", name, e, s)
		}
		if name == "sparse" && s.StoredBytes > s.PhysicalBlocks*4096*6/10 {
			t.Error("the holes have cut the packs short")
		}
		expectText(t, c.ok(args...).stdout, "by deduplication", "by compression")
	}
}
