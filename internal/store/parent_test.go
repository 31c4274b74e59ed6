package store

import (
	"errors"
	"fmt"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestPushBuildsOnNoParentThatHasLostAPack(t *testing.T) {
	for name, harm := range map[string]func(b *bucket, pack string){
		"lost":  func(b *bucket, pack string) { delete(b.objects, pack) },
		"cut":   func(b *bucket, pack string) { b.objects[pack] = b.objects[pack][:len(b.objects[pack])-1] },
		"empty": func(b *bucket, pack string) { b.objects[pack] = []byte{} },
	} {
		for _, cached := range []bool{true, false} {
			t.Run(fmt.Sprint(name, cached), func(t *testing.T) {
				// The pack is another name's, so only deduplication leads to it.
				b, old := newBucket(t), newImage(48).with(0, 16, 1)
				s, m := b.host(t), old.with(16, 16, 100)
				pack := pushWhole(t, s, "other", old).tree.Pack.Prefix() + "0"
				parent := pushChange(t, s, "a", pushWhole(t, s, "a", m), m, m.with(40, 1, 200))
				m = m.with(40, 1, 200)
				if harm(b, pack); !cached {
					s = b.host(t)
				}
				_, err := s.Push(t.Context(), m.spec("a", parent.Ref), change{m, m})
				assert.True(t, "it is sent back, with the cause", errors.Is(err, ErrParentGone) && errors.Is(err, ErrDamaged))
				assert.True(t, "the parent is marked", assert.Must(s.List(t.Context(), "a"))[1].Damaged)
				verify(t, b.host(t), pushWhole(t, s, "a", m), m)
			})
		}
	}
}

func TestPackThatOnlyAnAncestorNeededMayGo(t *testing.T) {
	b, m := newBucket(t), newImage(16).with(0, 16, 1)
	s, next := b.host(t), m.with(0, 16, 100)
	second := pushChange(t, s, "a", pushWhole(t, s, "a", m), m, next)
	assert.Must(s.KeepLast(t.Context(), "a", 1))
	assert.Equal(t, "deleted", mustPrune(t, s).DeletedPacks, 1)
	verify(t, b.host(t), pushChange(t, s, "a", second, next, next), next)
}
