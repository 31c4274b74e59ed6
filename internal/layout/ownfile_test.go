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
