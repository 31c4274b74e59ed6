package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

func TestLostNewestVersionIsNoticed(t *testing.T) {
	for name, prefix := range map[string]string{"root": slot{name: "a", number: 2}.object(), "folder": slotsOf("a")} {
		t.Run(name, func(t *testing.T) {
			c, ctx := newScene(t), t.Context()
			maps.DeleteFunc(c.objects, func(object string, _ []byte) bool { return strings.HasPrefix(object, prefix) })
			s, packs := c.host(t), len(c.list(format.Packs, ""))
			problems := assert.Must(s.Check(ctx, CheckOptions{})).Problems
			assert.Equal(t, "affected", fmt.Sprint(problems[len(problems)-1].Versions), "[a@2]")
			_, err := s.Find(ctx, Ref{Name: "a"})
			assert.Fails(t, err, ErrDamaged)
			_, err = s.Prune(ctx, PruneOptions{})
			assert.Fails(t, err, ErrDamaged)
			assert.Equal(t, "packs", len(c.list(format.Packs, "")), packs)

			_, err = s.Push(ctx, c.images[1].spec("a", c.versions[1].Ref), change{})
			assert.True(t, "the pusher hears of the loss", errors.Is(err, ErrParentGone) && errors.Is(err, ErrDamaged))
			assert.Equal(t, "the next number", pushWhole(t, s, "a", c.images[1]).Ref.Number, 3)
			assert.Must(s.KeepLast(ctx, "a", 1))
			mustPrune(t, s)
			verifySound(t, s)
		})
	}
}

func TestPruneTakesNoCutRootForATombstone(t *testing.T) {
	c, root := newScene(t), slot{name: "a", number: 1}.object()
	c.objects[root] = c.objects[root][:tombstoneSize]
	_, err := c.host(t).Prune(t.Context(), PruneOptions{})
	assert.Fails(t, err, ErrDamaged)
}

func TestPoolNoticesAVersionThatIsLostWithItsReceipt(t *testing.T) {
	b, pool, ctx := newBucket(t), t.TempDir(), t.Context()
	pusher := openLink(t, link{bucket: b}, Options{CacheDir: pool})
	pushWhole(t, pusher, "a", newImage(1))
	pushWhole(t, pusher, "a", newImage(1).with(0, 1, 1))
	maps.DeleteFunc(b.objects, func(object string, _ []byte) bool { return strings.HasSuffix(object, "a/0000000002") })

	command := openLink(t, link{bucket: b}, Options{PoolCacheDir: pool})
	assert.Equal(t, "problems", len(assert.Must(command.Check(ctx, CheckOptions{})).Problems), 1)
	_, err := command.Prune(ctx, PruneOptions{})
	assert.Fails(t, err, ErrDamaged)
	_, err = pusher.Find(ctx, Ref{Name: "a"})
	assert.Fails(t, err, ErrDamaged)
	assert.OK(t, command.Forget(ctx, Ref{Name: "a", Number: 2}))
	verifySound(t, command)
}

func TestLostSpanHarmsNoVersionAndCanBeForgotten(t *testing.T) {
	c, ctx := newScene(t), t.Context()
	s, lost := c.host(t), span{3, 2 * maxUnlisted}
	assert.OK(t, s.putEmpty(ctx, lost.object("a")))
	latest := pushWhole(t, s, "a", c.images[0])
	delete(c.objects, lost.object("a"))

	assert.Equal(t, "the latest", assert.Must(s.Find(ctx, Ref{Name: "a"})).Ref, latest.Ref)
	versions, err := s.List(ctx, "")
	assert.True(t, "all versions are listed, and the loss", len(versions) == 4 && errors.Is(err, ErrDamaged))
	assert.Equal(t, "problems", len(assert.Must(s.Check(ctx, CheckOptions{})).Problems), 1)
	assert.OK(t, s.Forget(ctx, Ref{Name: "a", Number: lost.last}))
	mustPrune(t, s)
	verifySound(t, s)
}

func TestPushBuildsOnNoDamageThatAReadHasMet(t *testing.T) {
	c, ctx := newScene(t), t.Context()
	c.objects[c.pack][8*BlockSize]++
	assert.Fails(t, compare(ctx, c.host(t).NewReader(c.versions[1], nil), c.images[1]), ErrDamaged)
	_, err := c.host(t).Push(ctx, c.images[1].spec("a", c.versions[1].Ref), change{})
	assert.Fails(t, err, ErrParentGone)
}

func TestPruneGivesAnEarlierReleasesVersionsTheirReceipts(t *testing.T) {
	c := newScene(t)
	maps.DeleteFunc(c.objects, func(object string, _ []byte) bool { return strings.HasPrefix(object, receiptsPrefix) })
	s := c.host(t)
	mustPrune(t, s)
	delete(c.objects, slot{name: "a", number: 2}.object())
	_, err := s.Find(t.Context(), Ref{Name: "a"})
	assert.Fails(t, err, ErrDamaged)
}

// pushMany adds versions of "disk" and forgets each but those that are to stay.
func pushMany(t *testing.T, s *Store, count int, stays func(Ref) bool) {
	for range count {
		if v := pushWhole(t, s, "disk", newImage(1)); !stays(v.Ref) {
			assert.OK(t, s.Forget(t.Context(), v.Ref))
		}
	}
}

func TestCostOfPruneAndCheckFollowsWhatIsLive(t *testing.T) {
	b, ctx := newBucket(t), t.Context()
	s := b.host(t)
	var objects []int
	var requests []int64
	for range 3 {
		pushMany(t, s, 100, func(r Ref) bool { return r.Number == 1 || r.Number == 50 })
		mustPrune(t, s)
		objects = append(objects, len(b.list(versionsPrefix, ""))+len(b.list(receiptsPrefix, "")))
		requests = append(requests, cost(s, func() { verifySound(t, s); mustPrune(t, s) }).Requests)
	}
	const live, spans, receipts = 2, 2, 2
	assert.Equal(t, "objects", fmt.Sprint(objects), fmt.Sprint([]int{recentSlots + live + spans + receipts, objects[0], objects[0]}))
	assert.Equal(t, "requests", requests[2], requests[0])

	assert.Equal(t, "latest", assert.Must(s.Find(ctx, Ref{Name: "disk"})).Ref.Number, 50)
	assert.Equal(t, "versions", len(assert.Must(s.List(ctx, ""))), live)
	assert.Fails(t, s.Forget(ctx, Ref{Name: "disk", Number: 49}), ErrNotFound)
	_, err := s.Push(ctx, newImage(1).spec("disk", Ref{"disk", 49, NewID()}), change{})
	assert.True(t, "a retired parent is no damage", errors.Is(err, ErrParentGone) && !errors.Is(err, ErrDamaged))
	assert.Equal(t, "the next number", pushWhole(t, s, "disk", newImage(1)).Ref.Number, 301)

	delete(b.objects, slot{name: "disk", number: 50}.object())
	assert.Equal(t, "a loss between spans", fmt.Sprint(assert.Must(s.Check(ctx, CheckOptions{})).Problems[0].Versions), "[disk@50]")
}

func TestFencedPushTakesNoRetiredSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m, ctx := newBucket(t), newImage(4).with(0, 4, 1), t.Context()
		stalled, g := b.gatedHost(t, "create", versionsPrefix, false)
		wait := background(func() (Version, error) { return stalled.Push(ctx, m.spec("disk", Ref{}), change{to: m}) })
		<-g.reached
		s := b.host(t)
		pushMany(t, s, recentSlots+2, func(Ref) bool { return false })
		assert.Equal(t, "fenced", mustPrune(t, s).FencedPushes, 1)
		close(g.opened)
		_, err := wait()
		assert.Fails(t, err, ErrFenced)
		assert.Equal(t, "versions", len(assert.Must(s.List(ctx, ""))), 0)
		verifySound(t, s)
		mustPrune(t, s)
		assert.True(t, "its root is cleared away", b.objects[slot{name: "disk", number: 1}.object()] == nil)
	})
}

func TestPruneRetiresNoSlotThatALivePushHasChosen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m, ctx := newBucket(t), newImage(4), t.Context()
		slow, g := b.gatedHost(t, "create", versionsPrefix, true)
		wait := background(func() (Version, error) { return slow.Push(ctx, m.spec("disk", Ref{}), change{to: m}) })
		<-g.reached
		s := b.host(t)
		pushMany(t, s, recentSlots+2, func(Ref) bool { return false })
		pruned := startPrune(t, s)
		time.Sleep(time.Minute)
		close(g.opened)
		v := assert.Must(wait())
		assert.Must(pruned())
		latest, err := s.Find(ctx, Ref{Name: "disk"})
		assert.OK(t, err)
		assert.Equal(t, "latest", latest.Ref, v.Ref)
	})
}

func TestSlotsRetiredUnderAReaderAreNoDamage(t *testing.T) {
	b := newBucket(t)
	s := b.host(t)
	pushMany(t, s, recentSlots+2, func(Ref) bool { return false })
	slow, g := b.gatedHost(t, "get", versionsPrefix, false)
	wait := background(func() (CheckReport, error) { return slow.Check(t.Context(), CheckOptions{}) })
	<-g.reached
	mustPrune(t, s)
	close(g.opened)
	assert.Equal(t, "problems", len(assert.Must(wait()).Problems), 0)
}

func FuzzHistory(f *testing.F) {
	f.Add("0000000001 0000000009-0000000002 0000000004 0000000006-0000000003 0000000011", uint32(0), uint32(13))
	f.Fuzz(func(t *testing.T, names string, after, receipt uint32) {
		var listed []engine.Object
		for name := range strings.FieldsSeq(names) {
			listed = append(listed, engine.Object{Name: slotsOf("a") + name, Size: tombstoneSize})
		}
		h := parseHistory("a", after, listed, []engine.Object{{Name: numbered(receiptsOf("a"), receipt)}})
		for i, at := range h.slots {
			assert.True(t, "slots ascend, and none is retired", at.number > after && at.number <= h.last && !h.isRetired(at.number) && (i == 0 || h.slots[i-1].number < at.number))
		}
		for _, run := range h.spansToRetire(1) {
			for _, at := range h.slots {
				assert.True(t, "only tombstones are retired", at.number < run.first || at.number > run.last || at.size == tombstoneSize && at.number < h.last)
			}
		}
	})
}

// The fixture is never regenerated. It holds what format 1 has gained: a span, receipts and a late version.
func TestFixtureWithRetiredSlots(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	assert.OK(t, os.CopyFS(dir, os.DirFS("testdata/format1-retired")))
	s := openAccess(t, assert.Must(NewAccess(dir, assert.Must(ReadKeyFile("testdata/format1.key")), nil)), Options{})
	verifySound(t, s)
	assert.Equal(t, "latest", assert.Must(s.Find(ctx, Ref{Name: "disk"})).Ref.Number, 5)
	assert.OK(t, os.Remove(filepath.Join(dir, slot{name: "disk", number: 6}.object())))
	assert.Equal(t, "lost", fmt.Sprint(assert.Must(s.Check(ctx, CheckOptions{})).Problems[0].Versions), "[disk@6]")
}
