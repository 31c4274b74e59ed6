package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/testkit/assert"
)

// serveApart starts a daemon that the test expects to end badly.
func (c *cli) serveApart(adjust func(*exec.Cmd)) *exec.Cmd {
	c.t.Helper()
	serve := c.command("serve")
	adjust(serve)
	check(c.t, serve.Start())
	eventually(c.t, "the daemon serves", func() bool { return layout.Listening(c.RunPath("control")) })
	return serve
}

func TestCrashIsNotTakenForBadInput(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	var stderr strings.Builder
	serve := c.serveApart(func(serve *exec.Cmd) { serve.Stderr = &stderr })
	check(t, serve.Process.Signal(syscall.SIGSEGV))
	err := serve.Wait()
	if status := serve.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT {
		t.Errorf("the daemon ended with %v", err)
	}
	expectText(t, stderr.String(), "SIGSEGV", "goroutine ")
}

func TestPanicIsNotTakenForBadInput(t *testing.T) {
	t.Parallel()
	const role = "TEST_PANICS"
	if os.Getenv(role) != "" {
		abortOnCrash()
		go panic("on purpose")
		select {}
	}
	self := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	self.Env, self.Dir = []string{role + "=1"}, t.TempDir()
	if o := finish(t, self); self.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGABRT {
		t.Errorf("the panic ended in %+v", o)
	}
}

func TestOnlyTheJournalGetsPriorities(t *testing.T) {
	t.Parallel()
	for offset, want := range []string{`<4>{"level":"warn"`, "\n" + `{"level":"warn"`} {
		c := newCLI(t)
		log, err := os.OpenFile(c.file("log", []byte("\n")), os.O_WRONLY|os.O_APPEND, 0)
		check(t, err)
		defer log.Close()
		var stat syscall.Stat_t
		check(t, syscall.Fstat(int(log.Fd()), &stat))
		c.Env = []string{"VHOST_DEDUP_MEMROY=1G", fmt.Sprintf("JOURNAL_STREAM=%d:%d", stat.Dev, stat.Ino+uint64(offset))}
		serve := c.serveApart(func(serve *exec.Cmd) { serve.Stderr = log })
		check(t, serve.Process.Signal(syscall.SIGTERM))
		check(t, serve.Wait())
		text, err := os.ReadFile(log.Name())
		check(t, err)
		expectText(t, string(text), want, strings.NewReplacer("4", "6", "warn", "info").Replace(want))
	}
}

func TestSettingsAreReadAsPeopleWriteThem(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	for word, want := range map[string]bool{"yes": true, "ON": true, "1": true, "no": false, "Off": false, "false": false} {
		c.Env = []string{"VHOST_DEDUP_VERIFY_DUPLICATES=" + word}
		check(t, c.Restart(t.Context()))
		if _, daemon, err := layout.Find(c.Pool); err != nil || daemon.VerifyDuplicates != want {
			t.Errorf("%s gave %+v, %v", word, daemon, err)
		}
		if v := decode[control.Volume](c, "volume", "create", word, "1M", "--private="+word); v.Private != want {
			t.Errorf("--private=%s gave %+v", word, v)
		}
	}
	if strings.Contains(c.Log(), "ignoring") {
		t.Errorf("a good variable was warned of:\n%s", c.Log())
	}

	c.Env = []string{"VHOST_DEDUP_MAXDATA=1G", "VHOST_DEDUP_COLOUR=red"}
	check(t, c.Restart(t.Context()))
	for _, text := range []string{c.Log(), c.ok("volume", "list").stderr} {
		expectText(t, text, "VHOST_DEDUP_MAXDATA", "did you mean VHOST_DEDUP_MAX_DATA?", "VHOST_DEDUP_COLOUR")
	}
}

// The unit restarts the daemon after exit code 1, and not after 2 or 4.
func TestMistakesAreToldFromOutages(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	serve := func(code int, words string, flags ...string) {
		t.Helper()
		c.refused(code, words, append([]string{"serve", "--log-level", "error"}, flags...)...)
	}
	data := c.bed.Path("data")
	serve(2, "--force", "--data", c.file("occupied", noise(1, 32*mib)))
	serve(2, "no such file", "--data", filepath.Join(data, "deeper"))
	serve(2, "too few", "--data", c.file("tiny", make([]byte, 4096)))

	c.Flags = []string{"--data", data}
	check(t, c.serving().Stop())
	serve(2, "--run-dir", "--run-dir", filepath.Join(data, "run"))
	serve(2, "--data", "--data", data+"-mistyped")
	c.expectVolumes("")
	check(t, os.Rename(data, data+"-late"))
	serve(1, "--data", "--data", data)
}

func TestGuestsDoNotWaitForAMetricsAddressThatHasWorked(t *testing.T) {
	t.Parallel()
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	address := holder.Addr().String()
	c := newCLI(t, "--metrics", address)
	c.refused(4, "in use", "serve", "--metrics", address)
	check(t, holder.Close())
	check(t, c.serving().Stop())

	holder, err = net.Listen("tcp", address)
	check(t, err)
	expectText(t, c.serving().Log(), "cannot serve metrics")
	check(t, holder.Close())
	eventually(t, "the metrics are served", func() bool {
		response, err := http.Get("http://" + address + "/metrics")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
}

func TestNewPoolTakesNoOtherPoolsFileForData(t *testing.T) {
	t.Parallel()
	c, other := newCLI(t), newCLI(t)
	content := noise(1, mib)
	other.ok("volume", "import", "a", other.file("image", content))
	for _, name := range []string{"data", "journal"} {
		path, link := filepath.Join(other.Pool, name), c.bed.Path("link")
		check(t, os.Symlink(path, link))
		before, err := os.ReadFile(path)
		check(t, err)
		c.refused(2, "is a file of pool", "serve", "--force", "--data", path)
		c.refused(2, "is a file of pool", "serve", "--force", "--data", link)
		if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
			t.Errorf("%s has changed", path)
		}
	}
	c.refused(2, "is a file of pool", "serve", "--data", filepath.Join(c.Pool, "daemon.json"))
	other.expectContent("a", content)
}

func TestNewPoolIsAnnounced(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	expectText(t, c.ok("volume", "create", "a", "1M").stderr, fmt.Sprintf("made a new pool in %q", c.Pool))
	if o := c.ok("volume", "create", "b", "1M"); o.stderr != "" || strings.Contains(c.serving().Log(), "new pool") {
		t.Errorf("the pool was called new again: %+v\n%s", o, c.Log())
	}
	c.refused(2, "made a new pool", "volume", "create", "a", "1P", "--pool", c.Pool+"x")
	expectText(t, newCLI(t).serving().Log(), "made a new pool")
}

func TestAdviceLeadsFromAStaleCopyOfTheData(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	data, stale := c.bed.Path("data"), c.bed.Path("stale")
	c.Flags = []string{"--data", data}
	kept := noise(1, mib)
	c.serving().ok("volume", "import", "kept", c.file("image", kept))
	check(t, c.Stop())
	runTool(t, "cp", data, stale)
	c.ok("volume", "import", "lost", c.file("image", noise(2, mib)))
	runTool(t, "cp", "-a", c.Pool, c.Pool+"-copy")
	c.refused(4, "needs a copy of the data", "volume", "delete", "kept", "--pool", c.Pool+"-copy")

	check(t, os.Rename(stale, data))
	c.refused(6, "--adopt-data", "serve")
	c.Flags = append(c.Flags, "--adopt-data")
	c.serving().expectContent("kept", kept)
	c.refused(6, "check --data", "volume", "export", "lost", c.bed.Path("out"))
}

// The unit does not restart the daemon after exit code 2.
func TestDowngradeIsNotRetried(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	check(t, c.serving().Stop())
	for _, name := range []string{"superblock.0", "superblock.1"} {
		path := filepath.Join(c.Pool, name)
		block := assert.Must(os.ReadFile(path))
		binary.LittleEndian.PutUint32(block[16:], 99)
		binary.LittleEndian.PutUint32(block[32:], crc32.Checksum(block[:32], crc32.MakeTable(crc32.Castagnoli)))
		check(t, os.WriteFile(path, block, 0o600))
	}
	c.refused(2, "newer release", "serve")
	c.refused(2, "newer release", "volume", "list")
	c.refused(2, "newer release", "check", "--repair")
	expectText(t, string(assert.Must(os.ReadFile("../../packaging/vhost-dedup.service"))), "\nRestartPreventExitStatus=2 ")
}
