package main

import (
	"bytes"
	"context"
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/testbed"
)

const (
	mib = 1 << 20

	// hangTimeout only turns a hang into a failure.
	hangTimeout = 2 * time.Minute
)

// cli runs the real program on a pool of its own.
type cli struct {
	*testbed.Daemon
	bed *testbed.Bed
	t   *testing.T
}

// newCLI leaves the daemon stopped, and the pool unmade.
func newCLI(t *testing.T, serveFlags ...string) *cli {
	t.Helper()
	bed := testbed.ForTest(t)
	daemon, err := bed.NewDaemon(serveFlags...)
	check(t, err)
	return &cli{daemon, bed, t}
}

func (c *cli) serving() *cli {
	c.t.Helper()
	check(c.t, c.Start(c.t.Context()))
	return c
}

// bothWays runs test with the daemon running and with it stopped.
func bothWays(t *testing.T, test func(*testing.T, *cli)) {
	t.Parallel()
	t.Run("running", func(t *testing.T) { t.Parallel(); test(t, newCLI(t).serving()) })
	t.Run("stopped", func(t *testing.T) { t.Parallel(); test(t, newCLI(t)) })
}

var (
	check      = assert.OK
	eventually = assert.Eventually
)

func (c *cli) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(c.t.Context(), hangTimeout)
	c.t.Cleanup(cancel)
	return c.Command(ctx, args...)
}

type outcome struct {
	stdout, stderr string
	code           int
}

func finish(t *testing.T, cmd *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// ok runs a command that must succeed.
func (c *cli) ok(args ...string) outcome {
	c.t.Helper()
	o := finish(c.t, c.command(args...))
	if o.code != 0 {
		c.t.Fatalf("%q: exit code %d: %s", args, o.code, o.stderr)
	}
	return o
}

// refused runs a command that must fail with one line that has words in it.
func (c *cli) refused(code int, words string, args ...string) {
	c.t.Helper()
	o := finish(c.t, c.command(args...))
	if o.code != code || o.stdout != "" || strings.Count(o.stderr, "\n") != 1 || !strings.Contains(o.stderr, words) {
		c.t.Errorf("%q gave %+v; want exit code %d and one line with %q", args, o, code, words)
	}
}

func decode[T any](c *cli, args ...string) (result T) {
	c.t.Helper()
	check(c.t, json.Unmarshal([]byte(c.ok(append(args, "--json")...).stdout), &result))
	return result
}

func (c *cli) volumes() []control.Volume { return decode[[]control.Volume](c, "volume", "list") }

func (c *cli) stats() control.Stats { return decode[control.Stats](c, "stats") }

func (c *cli) expectVolumes(want string) {
	c.t.Helper()
	var names []string
	for _, v := range c.volumes() {
		names = append(names, v.Name)
	}
	if got := strings.Join(names, " "); got != want {
		c.t.Fatalf("the volumes are %q, want %q", got, want)
	}
}

func (c *cli) file(name string, content []byte) string {
	c.t.Helper()
	path := c.bed.Path(name)
	check(c.t, os.WriteFile(path, content, 0o644))
	return path
}

func (c *cli) expectContent(volume string, want []byte) {
	c.t.Helper()
	path := c.bed.Path("export")
	c.ok("volume", "export", volume, path)
	got, err := os.ReadFile(path)
	check(c.t, err)
	if !bytes.Equal(got, want) {
		c.t.Fatalf("volume %s exports other bytes (%d, want %d)", volume, len(got), len(want))
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

func runTool(t *testing.T, program string, args ...string) {
	t.Helper()
	if o := finish(t, exec.Command(program, args...)); o.code != 0 {
		t.Fatalf("%s %q: %+v", program, args, o)
	}
}

func expectText(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, words := range wanted {
		if !strings.Contains(text, words) {
			t.Errorf("%q is missing from:\n%s", words, text)
		}
	}
}
