package dedup

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/internal/testkit/assert"
)

func TestOpenRefusals(t *testing.T) {
	dir, other := t.TempDir(), t.TempDir()
	_, err := Open(dir, Options{})
	assert.Fails(t, err, ErrNoPool)
	p := openReal(t, dir, Options{})
	_, err = Open(dir, Options{})
	assert.Fails(t, err, ErrInUse)
	assert.OK(t, errors.Join(p.Close(), openReal(t, other, Options{}).Close()))

	refused := func(dir string, o Options, want error) {
		t.Helper()
		before := assert.Must(os.ReadFile(o.Data))
		o.Create = true
		_, err := Open(dir, o)
		assert.Fails(t, err, want)
		assert.True(t, "the device is untouched", bytes.Equal(before, assert.Must(os.ReadFile(o.Data))))
	}
	refused(dir, Options{Data: filepath.Join(other, "data"), Force: true}, ErrWrongData)
	refused(t.TempDir(), Options{Data: filepath.Join(other, "data"), Force: true}, ErrDataTaken)
	refused(t.TempDir(), Options{Data: filepath.Join(other, "journal"), Force: true}, ErrDataTaken)
	used := filepath.Join(t.TempDir(), "used")
	assert.OK(t, os.WriteFile(used, append(make([]byte, 8<<20), distinct(0, 1)...), 0o600))
	refused(t.TempDir(), Options{Data: used}, ErrDataNotBlank)
	refused(dir, Options{Data: used}, ErrWrongData)
	assert.Equal(t, "free blocks", openReal(t, t.TempDir(), Options{Data: used, Force: true}).Stats().FreeBlocks, 7*space.ExtentBlocks*63/64)

	// Without its superblocks a pool must not be mistaken for an empty directory.
	assert.OK(t, errors.Join(os.Remove(filepath.Join(dir, superblock.Names[0])), os.Remove(filepath.Join(dir, superblock.Names[1]))))
	refused(dir, Options{Data: filepath.Join(dir, "data"), Force: true}, ErrDamaged)
}

func TestPoolAndDataCanMove(t *testing.T) {
	root := t.TempDir()
	dir, moved, data := filepath.Join(root, "pool"), filepath.Join(root, "moved"), filepath.Join(root, "data")
	p := openReal(t, dir, Options{})
	write(t, assert.Must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 3))
	assert.OK(t, errors.Join(p.Close(), os.Rename(dir, moved)))
	for _, entry := range assert.Must(os.ReadDir(moved)) {
		assert.Equal(t, "mode of "+entry.Name(), assert.Must(entry.Info()).Mode(), 0o600)
	}
	assert.OK(t, errors.Join(openReal(t, moved, Options{}).Close(), os.Rename(filepath.Join(moved, "data"), data)))
	assert.OK(t, openReal(t, moved, Options{Data: data}).Close())
	expect(t, assert.Must(openReal(t, moved, Options{}).Volume("v")), 0, distinct(0, 3))
}
