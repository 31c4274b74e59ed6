package main

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

// withStore makes a store in a directory, for all later commands.
func (c *cli) withStore() (dir, keyFile string) {
	c.t.Helper()
	dir, keyFile = c.bed.Path("store"), c.bed.Path("key")
	c.Env = append(c.Env, "VHOST_DEDUP_STORE="+dir, "VHOST_DEDUP_STORE_KEY_FILE="+keyFile)
	o := c.ok("store", "init")
	expectText(c.t, o.stderr, "you lose the store")
	assert.Equal(c.t, "lines of notes", strings.Count(o.stderr, "\n"), 1)
	return dir, keyFile
}

func (c *cli) secrets() []string {
	return assert.Must(filepath.Glob(filepath.Join(c.Pool, "stores", "*")))
}

func TestBackUpAndRestore(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		_, keyFile := c.withStore()
		first, second := noise(1, mib+512), noise(2, mib)
		c.ok("volume", "import", "a", c.file("image", first), "--private")
		c.ok("volume", "import", "b", c.file("image", second))
		assert.Equal(t, "read by the first push", decode[control.Pushed](c, "volume", "push", "a").BytesRead, mib+4096)
		expectText(t, c.ok("volume", "push", "a").stdout, "a@2", "read 0 B")
		expectText(t, c.ok("volume", "push", "b", "--as", "a").stderr, "warning: a@2", "of another volume")
		for _, path := range []string{keyFile, c.secrets()[0]} {
			assert.Equal(t, "the mode of "+path, assert.Must(os.Stat(path)).Mode(), 0o600)
		}

		other := newCLI(t)
		other.Env = c.Env
		expectText(t, other.ok("store", "list").stdout, "a@1", "a@2", "a@3")
		assert.True(t, "store commands make no pool", !exists(other.Pool))
		assert.True(t, "it is private still", decode[control.Volume](other, "volume", "pull", "a@1", "old").Private)
		assert.Equal(t, "pins", len(decode[[]report.Pin](other, "store", "pins")), 0)
		assert.Equal(t, "the latest version", decode[control.Pulled](other, "volume", "pull", "a", "--lazy").Version, "a@3")
		other.expectContent("old", first)
		other.expectContent("a", second)
		other.refused(4, "already exists", "volume", "pull", "a")

		assert.Equal(t, "forgotten", strings.Join(decode[[]string](c, "store", "forget", "a", "--keep-last", "1"), " "), "a@1")
		c.ok("store", "forget", "a@2")
		assert.True(t, "a prune frees their data", decode[report.Pruning](c, "store", "prune").FreedBytes > mib)
		assert.Equal(t, "versions", decode[report.StoreFindings](c, "store", "check", "--data").Versions, 1)
		assert.Equal(t, "read without a parent", decode[control.Pushed](c, "volume", "push", "a").BytesRead, mib+4096)

		c.ok("volume", "resize", "a", "512K", "--force")
		expectText(t, c.ok("volume", "info", "a").stdout, "a@4 in", "keeps 516 KiB", "--drop-base", "not needed")
		c.ok("volume", "set", "a", "--drop-base")
		assert.Equal(t, "secrets while b has a base", len(c.secrets()), 1)
		c.ok("volume", "delete", "b")
		assert.Equal(t, "secrets that nothing needs", len(c.secrets()), 0)
		assert.Equal(t, "blocks left", c.stats().PhysicalBlocks, 128)
	})
}

func exists(path string) bool { _, err := os.Stat(path); return err == nil }

func TestBadStoresAreExplained(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.refused(2, "missing --store", "store", "list")
	dir, keyFile := c.withStore()
	c.ok("volume", "create", "a", "1M")
	wrongKey, unused := c.file("key", []byte(strings.Repeat("ab", 32))), c.bed.Path("key")
	for _, bad := range []struct {
		code        int
		words, line string
	}{
		{2, "key", "volume push a --store-key-file " + wrongKey},
		{2, "key", "store list --store-key-file " + wrongKey},
		{2, "hexadecimal", "store list --store-key-file " + c.file("key", []byte("secret"))},
		{3, "no such file", "volume pull a b --store-key-file " + unused},
		{3, "store init", "volume push a --store " + c.bed.Path("absent")},
		{2, "s3://BUCKET/PREFIX", "store list --store ftp://x"},
		{2, "begin with ./", "store list --store s3:/bucket/vms"},
		{2, "begin with ./", "store list --store ~/vms"},
		{3, "not in the store", "store list b"},
		{3, "store pins", "store unpin " + strings.Repeat("0", 32)},
		{4, "already", "store init --store-key-file " + unused},
		{2, "empty place", "store init --store " + c.Pool},
		{3, "no volume", "volume push b"},
		{3, "store list", "volume pull b"},
		{2, "number", "volume pull a@latest"},
		{3, "not in the store", "store forget a@9"},
		{4, "--force", "store forget _moving.a --keep-last 1"},
		{3, "not in the store", "store forget _moving.a@1 --force"},
		{2, "moves between hosts", "volume push a --as _moving.a"},
		{2, "at least 1", "store forget a --keep-last 0"},
		{2, "without a version", "store forget a@1 --keep-last 1"},
		{2, "pin", "store unpin ../config"},
		{3, "no volume of this pool", "store refresh"},
	} {
		c.refused(bad.code, bad.words, strings.Fields(bad.line)...)
	}
	assert.True(t, "a refused init leaves no key", !exists(unused))
	assert.Equal(t, "secrets that were kept", len(c.secrets()), 0)

	config := assert.Must(os.ReadFile(filepath.Join(dir, "config")))
	config = config[:len(config)-sha256.Size]
	config[len("vhost-dedup store\n")]++
	sum := sha256.Sum256(config)
	check(t, os.WriteFile(filepath.Join(dir, "config"), slices.Concat(config, sum[:]), 0o600))
	c.refused(2, "format", "volume", "push", "a")

	c.Env = append(c.Env, "AWS_ENDPOINT_URL=", "AWS_ENDPOINT_URL_S3=")
	c.refused(2, "AWS_ENDPOINT_URL", "store", "list", "--store", "s3://bucket")
	assert.True(t, "the log has no key", !strings.Contains(c.Log(), strings.TrimSpace(string(assert.Must(os.ReadFile(keyFile))))))
}

func TestServerWithoutConditionalWritesIsRefused(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodPut:
			w.WriteHeader(http.StatusNotImplemented)
		case r.URL.Query().Has("list-type"):
			fmt.Fprint(w, "<ListBucketResult/>")
		default:
			http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
		}
	}))
	defer server.Close()
	c := newCLI(t)
	c.Env = []string{"AWS_ENDPOINT_URL_S3=" + server.URL, "AWS_ACCESS_KEY_ID=id", "AWS_SECRET_ACCESS_KEY=secret"}
	c.refused(2, "conditional writes", "store", "init", "--store", "s3://bucket", "--store-key-file", c.bed.Path("key"))
}
