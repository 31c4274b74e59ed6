package backup

import (
	"context"
	"os"
	"strings"
	"sync"
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

func TestPushTakesNoOtherVolumeOfItsName(t *testing.T) {
	r := newRig(t)
	v := r.volume("disk")
	assert.OK(t, r.stores.pool.DeleteVolume("disk"))
	r.volume("disk")
	_, err := r.Push(r.ctx, v, PushOptions{})
	assert.True(t, "the push is refused", err != nil && strings.Contains(err.Error(), "was deleted"))
	assert.Equal(t, "volumes", len(r.stores.pool.Volumes()), 1)
}

func TestPushesThatWaitForAnotherStoreHoldUpNone(t *testing.T) {
	r := newRig(t)
	version := assert.Must(r.Push(r.ctx, r.volume("disk"), PushOptions{}))

	// The other pool gets no block of the version before its store goes away.
	assert.OK(t, os.RemoveAll(r.dir+"/packs"))
	healthy := newRig(t)
	away := assert.Must(healthy.stores.Connect(r.ctx, assert.Must(store.NewAccess(r.dir, r.key, nil))))
	lazy, _, err := away.StagePull(r.ctx, version.Ref, PullOptions{Name: "lazy"})
	assert.OK(t, err)
	assert.OK(t, lazy.Publish())
	assert.Fails(t, lazy.Fill(r.ctx, nil), store.ErrDamaged)
	assert.OK(t, os.Rename(r.dir, r.dir+"-away"))

	waiting, giveUp := context.WithCancel(r.ctx)
	var pushes sync.WaitGroup
	defer pushes.Wait()
	defer giveUp()
	for range maxBackups + 1 {
		pushes.Go(func() { _, _ = healthy.Push(waiting, lazy, PushOptions{}) })
	}
	assert.Eventually(t, "they wait", func() bool { return healthy.stores.Stats().Unreachable == 1 })
	for _, name := range []string{"a", "b", "c"} {
		assert.Must(healthy.Push(r.ctx, healthy.volume(name), PushOptions{}))
	}
}
