package engine

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
)

func TestBadSectorIsDamageAndAbsentDiskAnOutage(t *testing.T) {
	d, ctx := NewDir(t.TempDir(), "config"), t.Context()
	content := bytes.Repeat([]byte{7}, 3*pageSize+100)
	assert.OK(t, d.Create(ctx, "config", [][]byte{[]byte("x")}))
	assert.OK(t, d.Create(ctx, "packs/a", [][]byte{content}))
	away := false
	d.readAt = func(f *os.File, p []byte, offset int64) (int, error) {
		if away || filepath.Base(f.Name()) == "a" && offset < 2*pageSize && offset+int64(len(p)) > pageSize {
			return 0, unix.EIO
		}
		return f.ReadAt(p, offset)
	}

	got := bytes.Repeat([]byte{1}, 5*pageSize)
	n := assert.Must(d.Get(ctx, "packs/a", 10, got))
	clear(content[pageSize : 2*pageSize])
	assert.True(t, "only the bad page is lost", bytes.Equal(got[:n], content[10:]))

	away = true
	_, err := d.Get(ctx, "packs/a", 0, got)
	assert.Fails(t, err, unix.EIO)
}
