package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// halfEmpty returns distinct blocks that compress to about half.
func halfEmpty(seed byte, length int) []byte {
	data := noise(seed, length)
	for at := 0; at < length; at += 4096 {
		clear(data[at+2048 : at+4096])
	}
	return data
}

// importRaw leaves a stopped pool that is set to compress, and in it a volume that is not.
func (c *cli) importRaw(name string, content []byte) {
	c.t.Helper()
	c.Flags = []string{"--compression", "off"}
	c.serving().ok("volume", "import", name, c.file("image", content))
	c.Flags = nil
	check(c.t, c.Restart(c.t.Context()))
	check(c.t, c.Stop())
}

func TestCompactSaysWhatItDid(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		running := c.Process() != nil
		check(t, c.Stop())
		a, b := halfEmpty(1, 4*mib), halfEmpty(2, 4*mib)
		c.importRaw("a", a)
		c.importRaw("b", b)
		if running {
			c.serving()
		}
		c.refused(3, `no volume "c"`, "compact", "c")
		c.refused(2, "letters, digits", "compact", "")
		c.refused(2, "unexpected argument", "compact", "a", "b")

		did := decode[control.Compaction](c, "compact", "a")
		if did.BlocksCompacted != 1024 || did.StoredBytesBefore != 8*mib || did.StoredBytes != 4*mib+did.BytesCompacted || did.BytesCompacted > 3*mib {
			t.Errorf("compacted %+v", did)
		}
		if s := c.stats(); s.StoredBytes != did.StoredBytes || s.PhysicalBlocks != 2048 || running && s.BytesCompacted != did.BytesCompacted {
			t.Errorf("stats: %+v", s)
		}
		expectText(t, c.ok("compact", "a").stdout, "Nothing was moved")
		expectText(t, c.ok("compact").stdout, "Compacted ", "now stores 4 MiB")
		expectText(t, c.ok("stats").stdout, "8 MiB distinct", "0 B by deduplication, 4 MiB by compression")
		c.expectContent("a", a)
		c.expectContent("b", b)
	})
}

func TestCompactCanBeCutShort(t *testing.T) {
	t.Parallel()
	// On a busy machine the job can end before the signal that is to cut it.
	for tries := 1; !cutCompactionTwice(t); tries++ {
		if tries == 5 {
			t.Fatal("compact always ran to its end")
		}
	}
}

func cutCompactionTwice(t *testing.T) (inTime bool) {
	t.Helper()
	const blocks = 128 * mib / 4096
	c := newCLI(t)
	content := halfEmpty(1, blocks*4096)
	c.importRaw("a", content)
	c.serving()
	// The daemon is frozen once it has begun. What it has left tells whether that was in time.
	cut := func(code int, words string, how func(compact *os.Process)) bool {
		t.Helper()
		var stderr strings.Builder
		daemon := control.NewClient(c.RunPath("control"))
		moved := func() int64 { return assert.Must(daemon.Stats(t.Context())).BlocksCompacted }
		compact, before := c.command("compact"), moved()
		compact.Stderr = &stderr
		check(t, compact.Start())
		eventually(t, "blocks have been moved", func() bool { return moved() > before })
		pid := c.Process().PID()
		check(t, syscall.Kill(pid, syscall.SIGSTOP))
		how(compact.Process)
		check(t, syscall.Kill(pid, syscall.SIGCONT))
		if compact.Wait() == nil {
			return false
		}
		if compact.ProcessState.ExitCode() != code || !strings.Contains(stderr.String(), words) {
			t.Fatalf("compact ended with %v: %s", compact.ProcessState, &stderr)
		}
		return true
	}
	if !cut(130, "interrupted", func(compact *os.Process) { check(t, compact.Signal(os.Interrupt)) }) {
		return false
	}
	if assert.Must(control.NewClient(c.RunPath("control")).Stats(t.Context())).BlocksCompacted > blocks/2 {
		return false
	}
	inTime = cut(1, "the daemon is stopping", func(*os.Process) { check(t, syscall.Kill(c.Process().PID(), syscall.SIGTERM)) })
	eventually(t, "the daemon has ended", func() bool { return !c.Process().Running() })
	check(t, c.Stop())

	// A span that was cut is moved again as a whole, so it is the size that shows what stayed done.
	rest := decode[control.Compaction](c, "compact", "a")
	if rest.StoredBytesBefore >= blocks*4096 {
		t.Errorf("all was left to compact: %+v", rest)
	}
	c.expectContent("a", content)
	c.ok("check", "--data")
	return inTime && rest.BlocksCompacted > 0
}

func TestStoppedPoolKeepsToTheLastCompression(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	seed := byte(0)
	expectImport := func(when string, compressed bool) {
		t.Helper()
		seed++
		before := c.stats().StoredBytes
		c.ok("volume", "import", fmt.Sprint("v", seed), c.file("image", halfEmpty(seed, mib)))
		if added := c.stats().StoredBytes - before; (added < mib) != compressed {
			t.Errorf("%s, a MiB took %d bytes", when, added)
		}
	}
	c.ok("volume", "create", "empty", "1M")
	expectImport("before any daemon", true)
	c.Env = []string{"VHOST_DEDUP_COMPRESSION=off"}
	c.serving().Env = nil
	expectImport("with compression off", false)
	check(t, c.Stop())
	expectImport("after that daemon", false)
	check(t, os.WriteFile(filepath.Join(c.Pool, "daemon.json"), []byte(`{"pid":1,"serving":false,"memory":536870912}`), 0o600))
	expectImport("after a daemon that knew no compression", true)
}
