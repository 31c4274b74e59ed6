package guest

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestShuffledTarHoldsTheSameFilesInAnotherOrder(t *testing.T) {
	var original bytes.Buffer
	var names []string
	archive := tar.NewWriter(&original)
	add := func(h tar.Header, content string) {
		h.Size, names = int64(len(content)), append(names, h.Name)
		assert.OK(t, archive.WriteHeader(&h))
		assert.Must(io.WriteString(archive, content))
	}
	for i := range 20 {
		dir := fmt.Sprint("dir", i, "/")
		add(tar.Header{Name: dir, Typeflag: tar.TypeDir}, "")
		add(tar.Header{Name: dir + "a"}, dir+"a")
		add(tar.Header{Name: dir + "b"}, dir+"b")
		add(tar.Header{Name: dir + "link", Typeflag: tar.TypeLink, Linkname: "dir0/a"}, "")
	}
	assert.OK(t, archive.Close())
	from, to := filepath.Join(t.TempDir(), "from"), filepath.Join(t.TempDir(), "to")
	assert.OK(t, os.WriteFile(from, original.Bytes(), 0o600))
	slices.Sort(names)

	var orders [2][]string
	for seed := range orders {
		assert.OK(t, shuffleTar(from, to, uint64(seed)))
		shuffled := tar.NewReader(bytes.NewReader(assert.Must(os.ReadFile(to))))
		var order []string
		for range names {
			h := assert.Must(shuffled.Next())
			switch h.Typeflag {
			case tar.TypeReg:
				assert.Equal(t, "the content", string(assert.Must(io.ReadAll(shuffled))), h.Name)
				assert.True(t, h.Name+" follows its directory", slices.Contains(order, path.Dir(h.Name)+"/"))
			case tar.TypeLink:
				assert.True(t, h.Name+" follows its target", slices.Contains(order, h.Linkname))
			}
			order = append(order, h.Name)
		}
		assert.True(t, "every name is there once", slices.Equal(slices.Sorted(slices.Values(order)), names))
		orders[seed] = order
	}
	assert.True(t, "two seeds give two orders", !slices.Equal(orders[0], orders[1]))
}
