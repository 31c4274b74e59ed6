package layout

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestMistypedDeviceIsNoDestination(t *testing.T) {
	if err := RefuseAsDestination(t.TempDir(), "/dev/no-such-disk"); err == nil {
		t.Error("the data may move to a new file among the devices")
	}
}

func TestPlaceOfTheSocketsIsKeptBeforeTheyExist(t *testing.T) {
	pool, future := t.TempDir(), t.TempDir()
	assert.OK(t, os.WriteFile(filepath.Join(pool, superblocks[0]), nil, 0o600))
	if RefusePoolFile(pool, Layout{Pool: pool}.Run()) == nil {
		t.Error("an image may take it")
	}
	if RefuseAsData(future, Layout{Pool: future}.Run()) == nil {
		t.Error("a new pool's data may take it")
	}
	assert.OK(t, RefusePoolFile(pool, filepath.Join(pool, "run.img")))
}

// Opening a pool deletes whatever has these names.
func TestNamesOfFormerTablesAreKeptAfterTheyAreGone(t *testing.T) {
	pool := t.TempDir()
	assert.OK(t, os.WriteFile(filepath.Join(pool, superblocks[0]), nil, 0o600))
	for _, name := range []string{"blocks", "locations"} {
		path := filepath.Join(pool, name)
		if RefusePoolFile(pool, path) == nil {
			t.Errorf("an image may be named %q", name)
		}
		if RefuseAsData(t.TempDir(), path) == nil {
			t.Errorf("another pool's data may be named %q", name)
		}
		if RefuseAsDestination(t.TempDir(), path) == nil {
			t.Errorf("another pool's data may move to %q", name)
		}
		assert.OK(t, RefusePoolFile(pool, path+".img"))
	}
}
