package backup

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakes3"
)

func TestLocalRecordsThatCannotBeListedKeepTheirStore(t *testing.T) {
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

	assert.OK(t, os.WriteFile(filepath.Join(dir, "travel"), nil, 0o600))
	link.Release()
	assert.Must(os.Stat(link.path()))
	_, err := stores.Follow(ctx, assert.Must(store.NewAccess(replica, key, nil)))
	assert.True(t, "a replica is refused", err != nil)
}

func TestRestoreKeepsTheCredentialsThatOwnershipNeeds(t *testing.T) {
	var bucket fakes3.Bucket
	var expired atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if expired.Load() && strings.Contains(r.Header.Get("Authorization"), "writer") {
			fakes3.Refuse(w, http.StatusForbidden, "InvalidAccessKeyId", "")
			return
		}
		bucket.ServeHTTP(w, r)
	}))
	defer server.Close()
	r := newRig(t)
	as := func(user string) store.Access {
		env := map[string]string{"AWS_ENDPOINT_URL": server.URL, "AWS_ACCESS_KEY_ID": user, "AWS_SECRET_ACCESS_KEY": "secret"}
		return assert.Must(store.NewAccess("s3://store", r.key, func(name string) string { return env[name] }))
	}
	assert.OK(t, store.Init(r.ctx, as("writer")))
	link := assert.Must(r.stores.Connect(r.ctx, as("writer")))
	assert.OK(t, ownership.FilesOf(r.stores.Dir).Save("serial", link.id, ownership.LocalRecord{Name: "disk"}))

	assert.Must(r.stores.ConnectToRead(r.ctx, as("reader")))
	assert.True(t, "the pool can still write", link.access.Equal(as("writer")))
	expired.Store(true)
	assert.Must(r.stores.ConnectToRead(r.ctx, as("reader")))
	assert.True(t, "credentials that fail are replaced", link.access.Equal(as("reader")))
}
