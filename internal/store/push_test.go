package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestVersionsMatchAModel(t *testing.T) {
	b, random := newBucket(t), rand.New(rand.NewPCG(1, 1))
	s := b.host(t)
	edges := []int64{8, format.Fanout, 2 * format.Fanout, format.Fanout * format.Fanout, 3 * format.Fanout * format.Fanout, MaxSize/BlockSize - 8}
	nearEdge := func() int64 { return edges[random.IntN(len(edges))] + random.Int64N(12) - 7 }
	images, versions := []image{newImage(MaxSize / BlockSize)}, []Version{{}}
	for range 30 {
		parent := max(len(images)-1-random.IntN(2), 0)
		m := images[parent].resized(MaxSize / BlockSize)
		for range 4 {
			m = m.with(nearEdge(), 1+random.Int64N(4), content(random.IntN(30)))
		}
		if random.IntN(4) == 0 {
			m = m.resized(nearEdge())
		}
		v := pushChange(t, s, "disk", versions[parent], images[parent], m)
		was, now := assert.Must(locations(t.Context(), s, versions[parent])), assert.Must(locations(t.Context(), s, v))
		for _, e := range (change{images[parent], m}).extents() {
			for block := e.First; block < e.First+e.Count; block++ {
				assert.True(t, "every change is among the differences", was[block] != now[block] && now[block].IsHole() == e.Hole)
			}
		}
		images, versions = append(images, m), append(versions, v)
	}
	other := b.host(t)
	for i, v := range assert.Must(other.List(t.Context(), "")) {
		assert.Equal(t, "ref", v.Ref, versions[i+1].Ref)
		verify(t, other, v, images[i+1])
	}
	verifySound(t, other)
}

func TestLargeHolesAndZerosTakeNoRoom(t *testing.T) {
	s := newBucket(t).host(t)
	m := newImage(MaxSize/BlockSize).with(1, 2, 1).with(5000, 2, 3).with(1<<30, 2, 5)
	first := pushWhole(t, s, "disk", m)
	to := m.with(2, 1, 0).with(5000, 2, 0).with(1<<30, 2, 0)
	second, err := s.Push(t.Context(), to.spec("disk", first.Ref), listed{change{to: to}, []Extent{{2, 300, false}, {302, m.blocks - 302, true}}})
	assert.OK(t, err)
	verify(t, s, second, to)
	assert.True(t, "only pages were sent", second.Added < 1024)
}

func TestCostFollowsTheChange(t *testing.T) {
	b, options := newBucket(t), Options{CacheDir: t.TempDir(), Memory: MinMemory}
	m := newImage(3000).with(0, 3000, 1)
	first := pushWhole(t, openLink(t, link{bucket: b}, options), "disk", m)
	assert.True(t, "it takes several packs", len(b.list(format.Packs, "")) > 3)

	s := openLink(t, link{bucket: b}, options)
	idle := cost(s, func() { pushChange(t, s, "disk", first, m, m) })
	assert.True(t, "no change moves next to nothing", idle.BytesSent+idle.BytesReceived < 4<<10)

	changed := m
	for i := range int64(100) {
		changed = changed.with(i*30, 1, content(10000+i))
	}
	var clone Version
	delta := cost(s, func() { clone = pushChange(t, s, "clone", first, m, changed) })
	assert.True(t, "a scattered change costs little more than itself", delta.BytesSent+delta.BytesReceived < 100*BlockSize*11/10)
	verify(t, b.host(t), clone, changed)

	other, moved := b.host(t), newImage(4000).with(7, 1500, 1000).with(2000, 100, 20000).with(3000, 100, 20000)
	v := pushWhole(t, other, "other", moved)
	assert.True(t, "another pool sends only its new blocks, once", v.Added < 100*BlockSize*11/10)
	verify(t, s, v, moved)
}

// A move pushes many times a second, and each fetch of a page would add to its pause.
func TestPagesOfThePastLeaveTheCacheFirst(t *testing.T) {
	const leaves = 8
	s, m := newBucket(t).host(t), newImage(leaves*format.Fanout)
	s.packReader.pages.room = (leaves + 6) * (lruOverhead + 2*18)
	for leaf := range int64(leaves) {
		m = m.with(leaf*format.Fanout, 1, content(1+leaf))
	}
	v := pushWhole(t, s, "disk", m)
	first := assert.Must(s.packReader.page(t.Context(), assert.Must(s.packReader.page(t.Context(), v.tree, 2)).At(0), 1))
	for round := range 20 {
		next := m.with(0, 1, content(100+round))
		v, m = pushChange(t, s, "disk", v, m, next), next
	}
	for leaf := 1; leaf < leaves; leaf++ {
		assert.True(t, "a leaf that has not changed is kept", s.packReader.pages.has(first.At(leaf)))
	}
}

func TestRoundTrips(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := link{bucket: newBucket(t), network: func(_ context.Context, r request) error {
			time.Sleep(time.Millisecond)
			return r.apply()
		}}
		trips := func(do func()) int {
			began := time.Now()
			do()
			return int(time.Since(began) / time.Millisecond)
		}
		s, target, m := openLink(t, slow, Options{}), openLink(t, slow, Options{}), newImage(1<<20).with(0, 100, 1)
		v, next := pushWhole(t, s, "disk", m), m.with(50, 100, 1000)
		spec := next.spec("disk", v.Ref)
		spec.SkipDedup = true
		assert.Equal(t, "push", trips(func() { v = assert.Must(s.Push(t.Context(), spec, change{m, next})) }), 5)
		assert.Equal(t, "find and pin", trips(func() {
			assert.OK(t, target.Pin(t.Context(), NewID(), assert.Must(target.Find(t.Context(), v.Ref)), "target"))
		}), 3)
		read := func() { assert.OK(t, target.NewReader(v, nil).Read(t.Context(), 50, make([]byte, 100*BlockSize))) }
		assert.Equal(t, "first read", trips(read), 3)
		assert.Equal(t, "second read", trips(read), 0)
	})
}

func TestKilledPushLeavesNoVersionAndIsReused(t *testing.T) {
	b, m := newBucket(t), newImage(200).with(0, 200, 1)
	var dead atomic.Bool
	dying := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
		if dead.CompareAndSwap(false, r.is("create", versionsPrefix)); dead.Load() {
			return engine.ErrRefused
		}
		return r.apply()
	}}, Options{})
	_, err := dying.Push(t.Context(), m.spec("disk", Ref{}), change{to: m})
	assert.Fails(t, err, engine.ErrRefused)
	s := b.host(t)
	assert.Equal(t, "versions", len(assert.Must(s.List(t.Context(), ""))), 0)
	v := pushWhole(t, s, "disk", m)
	assert.Equal(t, "number", v.Ref.Number, 1)
	assert.True(t, "no block was sent again", v.Added < BlockSize)
	verify(t, s, v, m)
}

func TestWriteWhoseReplyIsLostCountsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m := newBucket(t), newImage(4).with(0, 4, 1)
		s := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
			if err := r.apply(); err != nil || r.verb != "create" {
				return err
			}
			return errors.New("timed out")
		}}, Options{})
		v := pushWhole(t, s, "disk", m)
		assert.Equal(t, "slots", len(b.list(versionsPrefix, "")), 1)
		verify(t, b.host(t), v, m)
	})
}

func TestNumbersAreDistinctAndNeverReused(t *testing.T) {
	b, m, ctx := newBucket(t), newImage(4).with(0, 1, 1), t.Context()
	late, g := b.gatedHost(t, "create", versionsPrefix, true)
	wait := background(func() (Version, error) { return late.Push(ctx, m.spec("disk", Ref{}), change{to: m}) })
	<-g.reached
	s := b.host(t)
	first := pushWhole(t, s, "disk", m)
	pushWhole(t, s, "disk", m)
	assert.Equal(t, "forgotten", len(assert.Must(s.KeepLast(ctx, "disk", 0))), 2)
	close(g.opened)
	assert.Equal(t, "the late push's number", assert.Must(wait()).Ref.Number, 3)

	_, err := s.Push(ctx, m.spec("disk", first.Ref), change{m, m})
	assert.Fails(t, err, ErrParentGone)
	_, err = s.Push(ctx, m.spec("disk", Ref{"disk", 3, first.Ref.ID}), change{m, m})
	assert.Fails(t, err, ErrParentGone)
	assert.Fails(t, s.Forget(ctx, first.Ref), ErrNotFound)
	assert.Fails(t, s.Pin(ctx, NewID(), first, "late"), ErrNotFound)

	pushWhole(t, s, "disk", m)
	last := pushWhole(t, s, "disk", m)
	pushWhole(t, s, "disk.2", m)
	assert.Equal(t, "forgotten", len(assert.Must(s.KeepLast(ctx, "disk", 4))), 0)
	assert.Equal(t, "forgotten", assert.Must(s.KeepLast(ctx, "disk", 2))[0].Number, 3)
	assert.OK(t, s.Forget(ctx, last.Ref))
	assert.Equal(t, "latest", assert.Must(s.Find(ctx, Ref{Name: "disk"})).Ref.Number, 4)
	assert.Equal(t, "versions", len(assert.Must(s.List(ctx, ""))), 2)
	assert.Equal(t, "leases and pins", len(b.list(leasesPrefix, ""))+len(b.list(pinsPrefix, "")), 0)
}

func TestBadArgumentsAreRefused(t *testing.T) {
	s, m := newBucket(t).host(t), newImage(8).with(0, 8, 1)
	for _, extents := range [][]Extent{{{4, 2, false}, {5, 1, false}}, {{7, 2, true}}, {{-1, 1, false}}, {{0, -1, false}}} {
		_, err := s.Push(t.Context(), m.spec("disk", Ref{}), listed{change{to: m}, extents})
		assert.Fails(t, err, ErrInvalid)
	}
	for _, spec := range []PushSpec{m.spec("../disk", Ref{}), m.spec("disk", Ref{Name: "disk"}), newImage(0).spec("disk", Ref{})} {
		_, err := s.Push(t.Context(), spec, change{to: m})
		assert.Fails(t, err, ErrInvalid)
	}
	for _, text := range []string{"", "a@", "a@0", "a@-1", "a/b", "a@1@2"} {
		_, err := ParseRef(text)
		assert.Fails(t, err, ErrInvalid)
	}
	assert.Fails(t, s.Unpin(t.Context(), "../config"), ErrInvalid)
	assert.Fails(t, s.NewReader(pushWhole(t, s, "disk", m), nil).Read(t.Context(), 8, make([]byte, BlockSize)), ErrInvalid)
}

func TestCacheIsOnlyAdvice(t *testing.T) {
	b, options := newBucket(t), Options{CacheDir: t.TempDir()}
	m := newImage(300).with(0, 300, 1)
	s := openLink(t, link{bucket: b}, options)
	first := pushWhole(t, s, "disk", m)

	block := make([]byte, BlockSize)
	m.data[0].fill(block)
	lie := s.index.Get(s.keys.Hash(block))
	lie.At.Ordinal++
	s.index.Put(lie)
	verify(t, s, pushWhole(t, s, "disk", m), m)

	for _, harm := range []func([]byte) []byte{
		func(b []byte) []byte { return b[:len(b)/2] },
		func(b []byte) []byte { content(9).fill(b[len(b)-BlockSize:]); return b },
	} {
		for _, file := range append(assert.Must(filepath.Glob(s.cacheDir+"/tables/*")), s.cacheDir+"/index") {
			if whole := assert.Must(os.ReadFile(file)); len(whole) > BlockSize {
				assert.OK(t, os.WriteFile(file, harm(whole), 0o600))
			}
		}
		s = openLink(t, link{bucket: b}, options)
		assert.OK(t, compare(t.Context(), s.NewReader(first, poolOf(m)), m))
		verify(t, s, pushWhole(t, s, "disk", m), m)
	}
	assert.OK(t, os.RemoveAll(options.CacheDir))
	verify(t, s, pushWhole(t, s, "disk", m.with(0, 100, 1000)), m.with(0, 100, 1000))
	verifySound(t, s)
}
