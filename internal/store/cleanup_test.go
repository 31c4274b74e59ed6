package store

import (
	"bytes"
	"context"
	"sync"
	"testing"
	"testing/synctest"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// A quota refuses a write unless it fits beside all that is there, as in a directory.
type quota struct {
	link
	mu    sync.Mutex
	limit int
}

func (b *bucket) used() (n int) {
	for _, object := range b.list("", "") {
		n += int(object.Size)
	}
	return n
}

func (q *quota) admit(parts [][]byte, write func() error) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bucket.used()+len(bytes.Join(parts, nil)) > q.limit {
		return engine.ErrFull
	}
	return write()
}

func (q *quota) Create(ctx context.Context, name string, parts [][]byte) error {
	return q.admit(parts, func() error { return q.link.Create(ctx, name, parts) })
}

func (q *quota) Put(ctx context.Context, name string, parts [][]byte) error {
	return q.admit(parts, func() error { return q.link.Put(ctx, name, parts) })
}

// crampedHost opens the bucket with so many bytes free.
func (b *bucket) crampedHost(t *testing.T, free int) *Store {
	s := assert.Must(open(t.Context(), &quota{link: link{bucket: b}, limit: b.used() + free}, testKey, Options{}))
	t.Cleanup(s.Close)
	return s
}

const deadTempFile = engine.TempPrefix + "dead"

// killPush leaves a lease and a temporary file.
func (b *bucket) killPush(t *testing.T) {
	assert.Must(b.host(t).takeLease(t.Context(), "killed")).stopHeartbeat()
	b.objects[deadTempFile] = make([]byte, 4*BlockSize)
}

func TestFullStoreCanBeFreed(t *testing.T) {
	m := newImage(40).with(0, 40, 1)
	for name, fill := range map[string]func(t *testing.T, b *bucket, v Version) *Store{
		"by a push": func(t *testing.T, b *bucket, v Version) *Store {
			s := b.crampedHost(t, 2<<10)
			_, err := s.Push(t.Context(), m.spec("disk", Ref{}), change{to: m.with(0, 40, 100)})
			assert.Fails(t, err, engine.ErrFull)
			assert.OK(t, s.Forget(t.Context(), v.Ref))
			return s
		},
		"by a temporary file, before a forget": func(t *testing.T, b *bucket, v Version) *Store {
			b.killPush(t)
			s := b.crampedHost(t, 0)
			assert.OK(t, s.Forget(t.Context(), v.Ref))
			return s
		},
		"by a temporary file, before a prune": func(t *testing.T, b *bucket, v Version) *Store {
			assert.OK(t, b.host(t).Forget(t.Context(), v.Ref))
			b.killPush(t)
			return b.crampedHost(t, 0)
		},
		"by a temporary file, with room for the plan but not the fence": func(t *testing.T, b *bucket, v Version) *Store {
			assert.OK(t, b.host(t).Forget(t.Context(), v.Ref))
			b.killPush(t)
			return b.crampedHost(t, fenceSize/2)
		},
		"by what a killed prune had let go": func(t *testing.T, b *bucket, v Version) *Store {
			s, name := b.host(t), v.tree.Pack.Prefix()+"0"
			pack := b.objects[name]
			assert.OK(t, s.Forget(t.Context(), v.Ref))
			mustPrune(t, s)
			b.objects[name] = pack
			return b.crampedHost(t, 0)
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newBucket(t)
				mustPrune(t, fill(t, b, pushWhole(t, b.host(t), "disk", m)))
				assert.Equal(t, "packs and temporary files", len(b.list(format.Packs, ""))+len(b.list(deadTempFile, "")), 0)
			})
		})
	}
}

func TestPruneWithNoPackToRemoveDropsADeadDraft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBucket(t)
		b.killPush(t)
		mustPrune(t, b.host(t))
		assert.Equal(t, "temporary files", len(b.list(deadTempFile, "")), 0)
	})
}

func TestThinningWithoutRoomLosesNoOtherWork(t *testing.T) {
	b := newBucket(t)
	s := b.host(t)
	// The first fits at once, the second in what that frees, and the third never.
	var images []image
	var versions []Version
	for i, c := range []struct{ blocks, needed int64 }{{24, 1}, {40, 16}, {160, 70}} {
		whole := newImage(c.blocks).with(0, c.blocks, content(1000*i+1))
		garbage(t, s, whole)
		images = append(images, whole.resized(c.needed))
		versions = append(versions, pushWhole(t, s, "disk", images[i]))
	}
	report := mustPrune(t, b.crampedHost(t, 2*BlockSize))
	assert.True(t, "two are thinned and one is left", report.ThinnedPacks == 2 && report.PostponedPacks == 1)
	assert.Equal(t, "thinned once there is room", mustPrune(t, s).ThinnedPacks, 1)
	for i, v := range versions {
		verify(t, b.host(t), v, images[i])
	}
}
