package files

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/testkit/assert"
)

func openAndClose(dir string, o Options) error {
	f, err := Open(assert.Must(diskio.OpenDir(dir, true)), o)
	if err != nil {
		return err
	}
	return f.Close()
}

// The pool deletes "blocks" and empties "hints.pages".
func TestDataIsNeverMetadataByAnotherPath(t *testing.T) {
	for _, name := range []string{"blocks", "hints.pages"} {
		t.Run("new "+name, func(t *testing.T) {
			dir, link, o := t.TempDir(), filepath.Join(t.TempDir(), "link"), fresh
			assert.OK(t, os.Symlink(dir, link))
			o.Data = filepath.Join(link, name)
			assert.Fails(t, openAndClose(dir, o), core.ErrInvalid)
			assert.OK(t, openAndClose(dir, fresh))
		})
		t.Run("existing "+name, func(t *testing.T) {
			dir := t.TempDir()
			data, renamed := filepath.Join(dir, DataName), filepath.Join(dir, name)
			assert.OK(t, errors.Join(openAndClose(dir, fresh), os.Rename(data, renamed), os.Symlink(name, data)))
			assert.Fails(t, openAndClose(dir, Options{}), ErrDataMissing)
			assert.OK(t, errors.Join(os.Rename(renamed, data), openAndClose(dir, Options{})))
		})
	}
}
