package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// A backupFixture is a store in a directory with the version a@1, and the host that pushed it.
type backupFixture struct {
	*cli
	dir, keyFile string
	content      []byte
}

func newBackup(t *testing.T) backupFixture {
	t.Helper()
	b := backupFixture{cli: newCLI(t), content: noise(1, mib+512)}
	b.dir, b.keyFile = b.withStore()
	b.ok("volume", "import", "a", b.file("image", b.content))
	b.ok("volume", "push", "a")
	return b
}

func (b backupFixture) objects(folder string) []string {
	return assert.Must(filepath.Glob(filepath.Join(b.dir, folder, "*")))
}

// A gateway serves a store's directory as the bucket "store".
type gateway struct {
	dir     string
	refusal atomic.Pointer[string] // the code with which writes fail
	stalled atomic.Bool            // packs are withheld, which a pool waits out
}

// reach lets c use the store only through a gateway that refuses writes.
func (b backupFixture) reach(c *cli, refusal string) *gateway {
	g := &gateway{dir: b.dir}
	g.refusal.Store(&refusal)
	server := httptest.NewServer(g)
	c.t.Cleanup(server.Close)
	c.Env = []string{
		"VHOST_DEDUP_STORE=s3://store", "VHOST_DEDUP_STORE_KEY_FILE=" + b.keyFile,
		"AWS_ENDPOINT_URL_S3=" + server.URL, "AWS_ACCESS_KEY_ID=id", "AWS_SECRET_ACCESS_KEY=secret",
	}
	return g
}

func (g *gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	fail := func(status int, code string) { http.Error(w, "<Error><Code>"+code+"</Code></Error>", status) }
	name, query := strings.TrimPrefix(r.URL.Path, "/store/"), r.URL.Query()
	path, refusal := filepath.Join(g.dir, name), g.refusal.Load()
	_, errStat := os.Stat(path)
	switch {
	case r.Method != http.MethodGet && refusal != nil:
		fail(http.StatusForbidden, *refusal)
	case r.Method == http.MethodPut && errStat == nil && r.Header.Get("If-None-Match") != "":
		fail(http.StatusPreconditionFailed, "PreconditionFailed")
	case r.Method == http.MethodPut:
		if body, err := io.ReadAll(r.Body); err == nil && os.MkdirAll(filepath.Dir(path), 0o700) == nil && os.WriteFile(path, body, 0o600) == nil {
			w.Header().Set("ETag", `"0"`)
		}
	case r.Method == http.MethodDelete:
		os.Remove(path)
		w.WriteHeader(http.StatusNoContent)
	case query.Has("list-type"):
		g.list(w, query.Get("prefix"), query.Get("start-after"), query.Get("delimiter") != "")
	case strings.HasPrefix(name, "packs/") && g.stalled.Load():
		fail(http.StatusForbidden, "ExpiredToken")
	case errStat != nil:
		fail(http.StatusNotFound, "NoSuchKey")
	default:
		http.ServeFile(w, r, path)
	}
}

func (g *gateway) list(w io.Writer, prefix, after string, folders bool) {
	fmt.Fprint(w, "<ListBucketResult>")
	_ = fs.WalkDir(os.DirFS(g.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !strings.HasPrefix(name, prefix) || name <= after {
			return err
		}
		if folders && entry.IsDir() {
			fmt.Fprintf(w, "<CommonPrefixes><Prefix>%s/</Prefix></CommonPrefixes>", name)
			return fs.SkipDir
		}
		if info, err := entry.Info(); err == nil && !entry.IsDir() {
			fmt.Fprintf(w, "<Contents><Key>%s</Key><Size>%d</Size></Contents>", name, info.Size())
		}
		return nil
	})
	fmt.Fprint(w, "</ListBucketResult>")
}

func (c *cli) info(name string) control.Details {
	return decode[control.Details](c, "volume", "info", name)
}

func TestRestoreNeedsOnlyReading(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		b := newBackup(t)
		g := b.reach(c, "AccessDenied")
		expectText(t, c.ok("store", "list").stdout, "a@1")
		assert.True(t, "a whole pull has no need to warn", !strings.Contains(c.ok("volume", "pull", "a").stderr, "pin"))
		c.expectContent("a", b.content)
		c.ok("volume", "delete", "a")
		assert.Equal(t, "secrets", len(c.secrets()), 0)
		assert.Equal(t, "outages", c.stats().StoreOutages, 0)

		g.refusal.Store(new("QuotaExceeded"))
		g.stalled.Store(true)
		expectText(t, c.ok("volume", "pull", "a", "--lazy").stderr, "no pin keeps a@1 from being forgotten and pruned", "QuotaExceeded")
		g.stalled.Store(false)
		c.expectContent("a", b.content)
	})
}

// If the test is root, the pool is another user's, who can only read the store.
func TestDirectoryThatCannotBeWrittenRestoresAndRepairs(t *testing.T) {
	t.Parallel()
	b, c := newBackup(t), newCLI(t)
	c.Env = b.Env
	check(t, os.Mkdir(c.Pool, 0o700))
	if os.Getuid() == 0 {
		check(t, os.Chown(c.Pool, 65534, -1))
	}
	runTool(t, "chmod", "a+rx", b.bed.Dir, c.bed.Dir)
	runTool(t, "chmod", "-R", "a=rX", b.dir)
	t.Cleanup(func() { runTool(t, "chmod", "-R", "u+w", b.dir) })
	c.ok("volume", "pull", "a")
	c.spoil(filepath.Join(c.Pool, "data"), b.content[5000:5100])
	expectText(t, c.ok("scrub").stdout, "repaired")
	c.expectContent("a", b.content)
}

// spoil changes four bytes of a file, where it has some content.
func (c *cli) spoil(path string, content []byte) {
	c.t.Helper()
	data := assert.Must(os.ReadFile(path))
	assert.True(c.t, "the file has that content", bytes.Contains(data, content))
	check(c.t, os.WriteFile(path, bytes.Replace(data, content, append([]byte("XXXX"), content[4:]...), 1), 0o600))
}

// pullUnpinned returns a stopped host whose lazy "a" has fetched nothing.
func pullUnpinned(t *testing.T) (backupFixture, *cli, *gateway) {
	t.Helper()
	t.Parallel()
	b, c := newBackup(t), newCLI(t)
	g := b.reach(c, "AccessDenied")
	g.stalled.Store(true)
	expectText(t, decode[control.Pulled](c, "volume", "pull", "a", "--lazy").Unpinned, "AccessDenied")
	return b, c, g
}

func TestRefusedPinIsMadeOnceItCanBe(t *testing.T) {
	b, c, g := pullUnpinned(t)
	expectText(t, c.ok("volume", "info", "a").stdout, "UNPINNED", "no pin keeps a@1")
	c.serving()
	eventually(t, "the fill has begun", func() bool { return c.stats().StoresUnreachable > 0 })
	g.refusal.Store(nil)
	c.Env = append(c.Env, "AWS_ACCESS_KEY_ID=writer")
	c.ok("store", "refresh")
	eventually(t, "the version is pinned", func() bool { return c.info("a").Unpinned == "" && len(b.objects("pins")) == 1 })
	g.stalled.Store(false)
	eventually(t, "the pin is released", func() bool { return len(b.objects("pins")) == 0 })
}

func TestPinThatWasNeverMadeNeedsNoStoreToBeReleased(t *testing.T) {
	b, c, _ := pullUnpinned(t)
	check(t, os.Rename(b.dir, b.dir+"-away"))
	c.ok("volume", "delete", "a")
	assert.Equal(t, "secrets", len(c.secrets()), 0)
}

func TestVersionThatIsPrunedUnderAnUnpinnedPullIsAnError(t *testing.T) {
	t.Parallel()
	b, c := newBackup(t), newCLI(t).serving()
	g := b.reach(c, "AccessDenied")
	g.stalled.Store(true)
	salvage := assert.Must(c.bed.Start(c.command("volume", "pull", "a", "salvaged", "--salvage")))
	eventually(t, "the salvage waits for the packs", func() bool { return c.stats().StoresUnreachable > 0 })
	c.refused(4, "is being pulled", "volume", "create", "salvaged", "1M")
	c.ok("volume", "pull", "a", "--lazy")
	b.ok("store", "forget", "a@1")
	b.ok("store", "prune")
	g.stalled.Store(false)
	assert.True(t, "the salvage fails", salvage.Wait() != nil)
	expectText(t, salvage.Log(), "forgotten while no pin kept it")
	c.refused(3, "forgotten while no pin kept it", "volume", "export", "a", c.bed.Path("export"))
	c.expectVolumes("a")
}

func TestVolumeThatMovesInsistsOnItsPin(t *testing.T) {
	t.Parallel()
	b, c := newBackup(t), newCLI(t)
	b.ok("volume", "send", "a")
	b.reach(c, "AccessDenied").stalled.Store(true)
	o := finish(t, c.command("volume", "receive", "a", "--lazy"))
	assert.True(t, "it fails", o.code != 0)
	expectText(t, o.stderr, "pin _moving.a@", "AccessDenied")
	assert.Equal(t, "secrets", len(c.secrets()), 0)
}

func TestFourBadBytesCostOneFrame(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		const frame = 16 * control.BlockSize
		b := newBackup(t)
		c.Env = b.Env
		pack := assert.Must(os.ReadFile(b.objects("packs")[0]))
		c.spoil(b.objects("packs")[0], pack[frame*5/2:][:100])
		lost := control.Range{Offset: 2 * frame, Length: frame}
		line, want := fmt.Sprintf("%d bytes (64 KiB) at offset %d", lost.Length, lost.Offset), slices.Clone(b.content)
		clear(want[lost.Offset:][:lost.Length])

		c.refused(2, "--lazy", "volume", "pull", "a", "--salvage", "--lazy")
		c.refused(6, "pull --salvage", "volume", "pull", "a")
		o := finish(t, c.command("volume", "pull", "a", "--salvage", "--json"))
		var pulled control.Pulled
		check(t, json.Unmarshal([]byte(o.stdout), &pulled))
		assert.True(t, "the pull names the range", o.code == 6 && pulled.LostBytes == frame && slices.Equal(pulled.LostRanges, []control.Range{lost}))
		assert.Equal(t, "its base", c.info("a").Base, "")
		c.refused(6, "write or discard", "volume", "push", "a", "--as", "b")
		c.refused(6, "export --salvage", "volume", "export", "a", c.bed.Path("export"))

		c.ok("volume", "pull", "a", "lazy", "--lazy")
		for _, name := range []string{"a", "lazy"} {
			o = finish(t, c.command("volume", "export", name, "-", "--salvage"))
			assert.True(t, "the export of "+name+" has the rest", o.code == 6 && o.stdout == string(want))
			expectText(t, o.stderr, line)
		}
		expectText(t, c.ok("volume", "info", "lazy").stdout, "93.8% of a@1 is filled in, and 64 KiB is not")
	})
}
