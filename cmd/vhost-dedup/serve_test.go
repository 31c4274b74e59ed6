package main

import (
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

func TestBadSettingsMakeNoPool(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	c.refused(2, "auto", "serve", "--cache", "fast")
	c.refused(2, "at least 16M", "serve", "--memory", "512")
	c.refused(2, "not a size", "serve", "--memory", "lots")
	c.refused(2, "or auto", "serve", "--host-cache", "lots")
	c.refused(2, "at least 1M", "serve", "--host-cache", "256")
	c.refused(2, "within --memory 512M", "serve", "--memory", "512M", "--host-cache", "1G")
	c.refused(2, "--cache off", "serve", "--cache", "off", "--host-cache", "64M")
	c.refused(2, "neither on nor off", "serve", "--compression", "zstd")
	c.refused(2, "log format", "serve", "--log-format", "xml")
	c.refused(2, "no group", "serve", "--socket-group", "no such group")
	c.refused(2, "shorter --run-dir", "serve", "--run-dir", c.bed.Path(strings.Repeat("x", 100)))
	c.refused(2, "HOST:PORT", "serve", "--metrics", "127.0.0.1")
	c.refused(2, "HOST:PORT", "serve", "--metrics", "127.0.0.1:99999")
	c.refused(2, "0 to 4294967295", "serve", "--vsock-port", "-1")
	c.refused(2, "yes or no", "serve", "--verify-duplicates=perhaps")
	c.refused(2, "not a directory", "serve", "--pool", c.file("file", nil))
	c.Env = []string{"VHOST_DEDUP_STATS_INTERVAL=often"}
	c.refused(2, `VHOST_DEDUP_STATS_INTERVAL="often": give a number and a unit`, "serve")
	c.refused(3, "no pool", "volume", "list")
	c.refused(3, "no pool", "check")
	c.refused(3, "not running", "top")
	if _, err := os.Stat(c.Pool); err == nil {
		t.Error("the pool was made")
	}
}

func TestDaemonsKeepOutOfEachOthersWay(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.ok("volume", "create", "a", "1M")
	c.refused(4, "another daemon (pid "+strconv.Itoa(c.Process().PID()), "serve")
	c.refused(4, "--run-dir of its own", "serve", "--pool", c.bed.Path("other"), "--run-dir", c.RunPath(""), "--log-level", "error")
	c.expectVolumes("a")

	check(t, c.Kill())
	c.ok("volume", "create", "b", "1M") // past the stale control socket
	c.serving()
	if !layout.Listening(c.Socket("a")) {
		t.Error("the stale socket was not replaced")
	}
}

func TestCommandsFindARunDirFromTheEnvironment(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	run := c.bed.Path(strings.Repeat("r", 40))
	serve := c.command("serve", "--cache", "off")
	serve.Env = append(serve.Env, "VHOST_DEDUP_RUN_DIR="+run, "VHOST_DEDUP_CACHE=hints")
	daemon, err := c.bed.Start(serve)
	check(t, err)
	check(t, daemon.Await(t.Context(), func() bool { return layout.Listening(filepath.Join(run, "control")) }))
	if s := c.stats(); !s.Running || s.CacheMode != "off" || s.Goroutines == 0 || s.ResidentBytes == 0 {
		t.Errorf("stats: %+v", s)
	}
	c.ok("volume", "create", "a", "1M")
	c.refused(2, "too long", "volume", "create", strings.Repeat("n", 50), "1M")
	check(t, daemon.Stop())
	if left, _ := os.ReadDir(run); len(left) > 0 {
		t.Errorf("the daemon left %v", left)
	}
	expectText(t, c.ok("qemu-args", "a").stdout, filepath.Join(run, "a.sock"))
}

func TestOnlyTheSocketGroupGetsIn(t *testing.T) {
	t.Parallel()
	for group, socketMode := range map[string]fs.FileMode{"": 0o600, strconv.Itoa(os.Getgid()): 0o660} {
		c := newCLI(t, "--socket-group", group).serving()
		c.ok("volume", "create", "a", "1M")
		bridge, err := c.StartBridge(t.Context(), "a")
		check(t, err)
		eventually(t, "the bridge's socket has its mode", func() bool {
			info, err := os.Stat(bridge)
			return err == nil && info.Mode().Perm() == socketMode
		})
		check(t, filepath.Walk(c.Pool, func(path string, info fs.FileInfo, err error) error {
			if err != nil {
				return err
			}
			want := fs.FileMode(0o600)
			if info.IsDir() {
				want = 0o700 | socketMode>>2&0o010
			} else if info.Mode().Type() == fs.ModeSocket && info.Name() != "control" {
				want = socketMode
			}
			if info.Mode().Perm() != want {
				t.Errorf("with group %q, %s has mode %v, want %v", group, path, info.Mode().Perm(), want)
			}
			return nil
		}))
	}
}

// If the test is root, it works on another user's pool, as an administrator does
// on the service's; otherwise on its own.
func TestPoolStaysItsOwners(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	owner := os.Getuid()
	if owner == 0 {
		owner = 65534
	}
	check(t, os.Chmod(c.bed.Dir, 0o755))
	check(t, os.Mkdir(c.Pool, 0o700))
	check(t, os.Chown(c.Pool, owner, -1))
	secret := t.TempDir()
	check(t, os.Chmod(secret, 0o700))
	image, exported := filepath.Join(secret, "in"), filepath.Join(secret, "out.qcow2")
	runTool(t, "qemu-img", "convert", "-O", "qcow2", c.file("raw", noise(1, mib)), image)
	c.ok("volume", "import", "a", image)
	c.ok("volume", "export", "a", exported)
	runTool(t, "qemu-img", "compare", image, exported)
	c.ok("check", "--repair")
	c.serving()
	check(t, filepath.Walk(c.Pool, func(path string, info fs.FileInfo, err error) error {
		if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != owner {
			t.Errorf("%s does not belong to user %d", path, owner)
		}
		return err
	}))
}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	c := newCLI(t, "--metrics", "127.0.0.1:0", "--stats-interval", "20ms").serving()
	c.ok("volume", "create", "busy", "1M")
	c.ok("volume", "create", "idle", "1M")
	writeTwiceAndRead(t, c.Socket("busy"))

	response, err := http.Get(regexp.MustCompile(`http://[^"]+`).FindString(c.Log()))
	check(t, err)
	defer response.Body.Close()
	scraped, err := io.ReadAll(response.Body)
	check(t, err)
	expectText(t, string(scraped),
		"vhost_dedup_pool_logical_bytes 8192\n", "vhost_dedup_pool_physical_bytes 4096\n", "vhost_dedup_pool_stored_bytes 4096\n",
		`vhost_dedup_pool_saved_bytes{by="deduplication"} 4096`, `vhost_dedup_pool_saved_bytes{by="compression"} 0`,
		`vhost_dedup_volume_deduplicated_blocks_total{volume="busy"} 1`,
		`vhost_dedup_volume_request_duration_seconds_count{op="write",volume="busy"} 2`,
		`vhost_dedup_volume_request_bytes_total{op="read",volume="busy"} 4096`)

	eventually(t, "the log's lines add up to the requests", func() bool {
		var written, read int64
		for text := range strings.Lines(c.Log()) {
			var line struct {
				Msg, Volume string
				Written     int64 `json:"blocks_written"`
				Disk        int64 `json:"blocks_read_disk"`
				Borrowed    int64 `json:"blocks_read_borrowed"`
			}
			if json.Unmarshal([]byte(text), &line) == nil && line.Msg == "metrics" && line.Volume != "busy" {
				t.Fatalf("an idle volume is logged: %s", text)
			}
			written, read = written+line.Written, read+line.Disk+line.Borrowed
		}
		return written == 2 && read == 1
	})
	expectText(t, c.ok("top", "--count", "1", "--interval", "10ms").stdout, "saved 4 KiB (50.0%): 4 KiB by deduplication, 0 B by compression", "busy", "idle")
	expectText(t, c.ok("stats").stdout, "4 KiB (50.0%)")
	var fields map[string]json.RawMessage
	check(t, json.Unmarshal([]byte(c.ok("stats", "--json").stdout), &fields))
	for name, want := range map[string]string{
		"logical_blocks": "2", "physical_blocks": "1", "blocks_written": "2", "blocks_deduplicated": "1", "blocks_read": "1",
		"stored_bytes": "4096", "blocks_read_cached": "0", "blocks_compacted": "0", "bytes_compacted": "0",
	} {
		if got := string(fields[name]); got != want {
			t.Errorf("%s is %q, want %s", name, got, want)
		}
	}
}

// writeTwiceAndRead writes one block to two places, and reads one back.
func writeTwiceAndRead(t *testing.T, socket string) {
	t.Helper()
	disk, err := frontend.Connect(socket, frontend.Options{})
	check(t, err)
	defer disk.Close()
	block := noise(1, 4096)
	for _, offset := range []int64{0, 4096} {
		_, err = disk.WriteAt(block, offset)
		check(t, err)
	}
	_, err = disk.ReadAt(block, 0)
	check(t, err)
}

func TestMemoryIsChosenToSuitTheHostByDefault(t *testing.T) {
	t.Parallel()
	c, auto := newCLI(t), daemon.AutoMemory()
	for _, given := range []struct {
		variable, flags string
		want            int64
	}{{"64M", "", 64 * mib}, {"Auto", "--host-cache 4T", auto}, {"64M", "--memory auto", auto}, {"", "", auto}} {
		c.Env, c.Flags = []string{"VHOST_DEDUP_MEMORY=" + given.variable}, strings.Fields(given.flags)
		check(t, c.Restart(t.Context()))
		s := c.stats()
		assert.True(t, fmt.Sprintf("%+v gives %+v", given, s), s.MemoryBytes == given.want && s.HostCacheBytes > given.want/2 && s.HostCacheBytes < given.want)
	}
	expectText(t, c.Log(), fmt.Sprintf(`"memory_bytes":%d,"auto_memory":true`, auto))
	expectText(t, c.ok("stats").stdout, "a budget of "+size.Format(auto))
	check(t, c.Stop())
	c.ok("volume", "create", "a", "1M")
	c.ok("check")
}

func TestHostCacheFollowsTheCacheMode(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	for flags, want := range map[string]int64{
		"--memory 64M":                   64 * mib,
		"--host-cache 8M":                8 * mib,
		"--host-cache 0":                 0,
		"--cache hints":                  0,
		"--cache inferred":               0,
		"--cache off":                    0,
		"--cache off --host-cache 0":     0,
		"--cache hints --host-cache 16M": 16 * mib,
	} {
		c.Flags = strings.Fields(flags)
		check(t, c.Restart(t.Context()))
		if got := c.stats().HostCacheBytes; got > want || got < want/2 {
			t.Errorf("%s gave a host cache of %d bytes", flags, got)
		}
	}
	c.Flags, c.Env = nil, []string{"VHOST_DEDUP_HOST_CACHE=0"}
	check(t, c.Restart(t.Context()))
	assert.Equal(t, "the host cache", c.stats().HostCacheBytes, 0)
}
