package backup

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

type rig struct {
	*Link
	t   *testing.T
	ctx context.Context // turns a hang into a failure
	dir string          // the store's
	key store.Key
}

func newRig(t *testing.T) rig {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	r := rig{t: t, ctx: ctx, dir: filepath.Join(t.TempDir(), "store"), key: store.NewKey()}
	stores := New(Options{Dir: t.TempDir(), Memory: dedup.MinMemory})
	pool := assert.Must(dedup.Open(stores.Dir, dedup.Options{Create: true, Memory: dedup.MinMemory, Remotes: stores}))
	stores.Bind(pool)
	t.Cleanup(func() {
		assert.OK(t, pool.Close())
		stores.Close()
	})
	access := assert.Must(store.NewAccess(r.dir, r.key, nil))
	assert.OK(t, store.Init(ctx, access))
	r.Link = assert.Must(stores.Connect(ctx, access))
	return r
}

func (r rig) volume(name string) *dedup.Volume {
	v := assert.Must(r.stores.pool.CreateVolume(name, dedup.BlockSize))
	assert.Must(v.WriteAt([]byte(name), 0))
	return v
}

// refresh gives the pool another way to the store.
func (r rig) refresh(makeWay func(old, path string) error) {
	assert.OK(r.t, makeWay(r.dir, r.dir+"-new"))
	assert.Must(r.stores.Follow(r.ctx, assert.Must(store.NewAccess(r.dir+"-new", r.key, nil))))
}

// The push of a lazy volume waits for the same reads as its guest.
func TestRefreshReachesReadsDuringAJob(t *testing.T) {
	r := newRig(t)
	version := assert.Must(r.Push(r.ctx, r.volume("disk"), PushOptions{}))
	began, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		ended <- r.Use(r.ctx, func(ctx context.Context, _ *store.Store) error {
			close(began)
			<-ctx.Done()
			return ctx.Err()
		})
	}()
	<-began
	r.refresh(os.Rename)
	lazy := &remote{link: r.Link}
	read := func(open *store.Store) error { _, err := open.Find(r.ctx, version.Ref); return err }
	assert.Fails(t, lazy.call(r.ctx, read), store.ErrNoStore)
	assert.OK(t, lazy.call(r.ctx, read)) // the pool tries again
	assert.Fails(t, <-ended, errOutdated)
}

func TestUrgentPushWaitsForNoBackup(t *testing.T) {
	r := newRig(t)
	const backups = maxBackups + 1
	reading, proceed := make(chan struct{}, backups), make(chan struct{})
	var pushes sync.WaitGroup
	defer pushes.Wait()
	defer close(proceed)
	for i := range backups {
		v := r.volume(fmt.Sprint("backup", i))
		pushes.Go(func() {
			if _, err := r.Push(r.ctx, v, PushOptions{Progress: func(int64, int64) { reading <- struct{}{}; <-proceed }}); err != nil {
				t.Error(err)
			}
		})
	}
	for range maxBackups {
		<-reading
	}
	r.refresh(os.Symlink) // which a backup would wait to use
	_, err := r.Push(r.ctx, r.volume("moving"), PushOptions{Urgent: true})
	assert.OK(t, err)
	assert.Equal(t, "further backups that have begun", len(reading), 0)
}
