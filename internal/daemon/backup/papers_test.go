package backup

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

func TestPapersThatCannotBeListedKeepTheirStore(t *testing.T) {
	dir, ctx, key := t.TempDir(), t.Context(), store.NewKey()
	stores := New(Options{Dir: dir})
	defer stores.Close()
	pool := assert.Must(dedup.Open(dir, dedup.Options{Create: true, Memory: dedup.MinMemory, Remotes: stores}))
	defer func() { assert.OK(t, pool.Close()) }()
	stores.Bind(pool)
	original, replica := t.TempDir(), t.TempDir()
	access := assert.Must(store.NewAccess(original, key, nil))
	assert.OK(t, store.Init(ctx, access))
	assert.OK(t, os.CopyFS(replica, os.DirFS(original)))
	link := assert.Must(stores.Connect(ctx, access))

	assert.OK(t, os.WriteFile(filepath.Join(dir, papersName), nil, 0o600))
	link.Release()
	assert.Must(os.Stat(link.path()))
	_, err := stores.Follow(ctx, assert.Must(store.NewAccess(replica, key, nil)))
	assert.True(t, "a replica is refused", err != nil)
}

func TestHomeFollowsARenameButNoCopy(t *testing.T) {
	homeAt := func(dir string) Home { return (&Stores{Options: Options{Dir: dir}, home: homeOf(dir)}).Home() }
	dir := filepath.Join(t.TempDir(), "pool")
	assert.OK(t, os.Mkdir(dir, 0o700))
	before := homeAt(dir)
	assert.OK(t, os.Rename(dir, dir+"-renamed"))
	assert.OK(t, os.Mkdir(dir, 0o700))
	assert.True(t, "a copy in its place is another", !before.Matches(homeAt(dir)))
	assert.Equal(t, "the renamed one is the same, on a machine that has an ID", before.Matches(homeAt(dir+"-renamed")), before.Device != "")
}
