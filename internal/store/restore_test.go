package store

import (
	"maps"
	"testing"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

func TestRestoredStoreIsReadAndBuiltOnAsItIs(t *testing.T) {
	// Three frames of one pack, of equal length, are each a version.
	frame := func(n int64) image { return newImage(160).with(n*16, 16, content(n*16+1)) }
	for name, use := range map[string]func(t *testing.T, b *bucket, stale *Store, v []Version){
		"read": func(t *testing.T, _ *bucket, stale *Store, v []Version) {
			for _, local := range []Local{nil, pool{}} {
				assert.OK(t, compare(t.Context(), stale.NewReader(v[1], local), frame(1)))
			}
		},
		"push": func(t *testing.T, b *bucket, stale *Store, _ []Version) {
			verify(t, b.host(t), pushWhole(t, stale, "new", frame(0)), frame(0))
		},
		"prune": func(t *testing.T, b *bucket, stale *Store, v []Version) {
			assert.OK(t, stale.Forget(t.Context(), Ref{Name: "seen", Number: 1})) // which it knows to be lost
			mustPrune(t, stale)
			verify(t, b.host(t), v[2], frame(2))
		},
	} {
		for _, thinnedAgain := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				b, options := newBucket(t), Options{CacheDir: t.TempDir()}
				s := b.host(t)
				garbage(t, s, newImage(160).with(0, 160, 1))
				v := []Version{pushWhole(t, s, "a", frame(0)), pushWhole(t, s, "b", frame(1)), pushWhole(t, s, "c", frame(2))}
				thinWithout := func(gone Version) {
					assert.OK(t, s.Forget(t.Context(), gone.Ref))
					assert.Equal(t, "thinned packs", mustPrune(t, b.host(t)).ThinnedPacks, 1)
				}
				snapshot := maps.Clone(b.objects)
				thinWithout(v[2])
				earlier := assert.Must(open(t.Context(), link{bucket: b}, testKey, options))
				pushWhole(t, earlier, "seen", frame(0)) // which caches the table
				earlier.Close()
				if b.objects = snapshot; thinnedAgain {
					thinWithout(v[0])
				}
				use(t, b, openLink(t, link{bucket: b}, options), v)
				verifySound(t, b.host(t))
			})
		}
	}
}

func TestPushObeysThePlansOfARestoredStore(t *testing.T) {
	for _, lostPrunes := range []int{1, 2} { // so that its final plan has the same number, or a higher one
		b, m := newBucket(t), newImage(8).with(0, 8, 1)
		s := b.host(t)
		v := pushWhole(t, s, "disk", m)
		snapshot := maps.Clone(b.objects)
		for range lostPrunes {
			garbage(t, s, m.with(0, 8, 100))
			mustPrune(t, s)
		}
		pushWhole(t, s, "disk", m)

		b.objects = snapshot
		assert.OK(t, s.Forget(t.Context(), v.Ref))
		stalled, g := b.gatedHost(t, "delete", format.Packs, false)
		pruned := startPrune(t, stalled)
		<-g.reached
		v = pushWhole(t, s, "disk", m)
		close(g.opened)
		assert.Must(pruned())
		verify(t, b.host(t), v, m)
	}
}
