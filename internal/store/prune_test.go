package store

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// garbage leaves the blocks of an image in the store, in no version.
func garbage(t *testing.T, s *Store, m image) {
	t.Helper()
	assert.OK(t, s.Forget(t.Context(), pushWhole(t, s, "garbage", m).Ref))
}

func startPush(t *testing.T, s *Store, parent Ref, c change) func() (Version, error) {
	return background(func() (Version, error) { return s.Push(t.Context(), c.to.spec("disk", parent), c) })
}

func startPrune(t *testing.T, s *Store) func() (PruneReport, error) {
	return background(func() (PruneReport, error) { return s.Prune(t.Context(), PruneOptions{}) })
}

func TestPruneThinsUnderAPinnedReader(t *testing.T) {
	b, ctx := newBucket(t), t.Context()
	s, lazy, whole := b.host(t), b.host(t), newImage(200).with(0, 200, 1)
	little := whole.with(3, 190, 0)
	first := pushWhole(t, s, "disk", whole)
	second, pin := pushChange(t, s, "disk", first, whole, little), NewID()
	assert.OK(t, lazy.Pin(ctx, pin, second, "host b, volume web"))
	assert.OK(t, lazy.NewReader(second, pool{}).Read(ctx, 0, make([]byte, BlockSize)))
	assert.Equal(t, "a prune with nothing to do", mustPrune(t, s), PruneReport{})
	assert.Equal(t, "its records", len(b.list(prunesPrefix, "")), 0)

	assert.Must(s.KeepLast(ctx, "disk", 0))
	report := mustPrune(t, s)
	assert.True(t, "the pack was thinned", report.ThinnedPacks == 1 && report.FreedBytes > 190*BlockSize)
	verify(t, lazy, second, little)
	restarted := b.host(t)
	verify(t, restarted, assert.Must(restarted.FindPin(ctx, pin)).Version, little)
	assert.Equal(t, "holder", assert.Must(s.Pins(ctx))[0].Holder, "host b, volume web")

	again := pushWhole(t, s, "disk", whole)
	assert.Equal(t, "blocks sent again", again.Added/BlockSize, 190)
	verify(t, b.host(t), again, whole)
	verifySound(t, s)

	assert.OK(t, s.Forget(ctx, again.Ref))
	assert.OK(t, s.Unpin(ctx, pin))
	mustPrune(t, s)
	assert.Equal(t, "packs", len(b.list(format.Packs, "")), 0)
}

func TestPruneWaitsForALivePushAndFencesASilentOne(t *testing.T) {
	for _, at := range []request{{verb: "create", name: versionsPrefix}, {verb: "list", name: versionsPrefix}} {
		for _, heartbeats := range []bool{true, false} {
			synctest.Test(t, func(t *testing.T) {
				b, m := newBucket(t), newImage(8).with(0, 8, 1)
				s := b.host(t)
				garbage(t, s, m)
				slow, g := b.gatedHost(t, at.verb, at.name, heartbeats)
				pushed := startPush(t, slow, Ref{}, change{to: m})
				<-g.reached
				pruned := startPrune(t, s)
				time.Sleep(2 * time.Minute)
				close(g.opened)
				v, err := pushed()
				report := assert.Must(pruned())
				if heartbeats {
					assert.OK(t, err)
					verify(t, b.host(t), v, m)
				} else {
					assert.Fails(t, err, ErrFenced)
					assert.Equal(t, "fenced pushes", report.FencedPushes, 1)
				}
				verifySound(t, s)
			})
		}
	}
}

func TestFencedPushWhoseParentWasPrunedReportsNoDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m := newBucket(t), newImage(8).with(0, 8, 1)
		s := b.host(t)
		parent := pushWhole(t, s, "disk", m)
		slow, g := b.gatedHost(t, "get", format.Packs, false)
		pushed := startPush(t, slow, parent.Ref, change{m, m.with(0, 1, 9)})
		<-g.reached
		assert.OK(t, s.Forget(t.Context(), parent.Ref))
		mustPrune(t, s)
		close(g.opened)
		_, err := pushed()
		assert.Fails(t, err, ErrFenced)
		assert.Equal(t, "notes of damage", len(b.list(damagedPrefix, "")), 0)
	})
}

func TestRootThatArrivesAfterItsPushGaveUpIsFenced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, m := newBucket(t), newImage(8).with(0, 8, 1)
		var late request
		s := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
			if r.is("create", versionsPrefix) {
				late = r
				return context.DeadlineExceeded
			}
			return r.apply()
		}}, Options{})
		_, err := startPush(t, s, Ref{}, change{to: m})()
		assert.Fails(t, err, ErrUnreachable)
		mustPrune(t, b.host(t))
		_ = late.apply()
		verifySound(t, b.host(t))
	})
}

func TestStalledPruneHarmsNoLaterPush(t *testing.T) {
	for _, at := range []request{{verb: "list", name: leasesPrefix}, {verb: "delete", name: format.Packs}, {verb: "create", name: format.Packs}} {
		for _, overtaken := range []bool{false, true} {
			b, m := newBucket(t), newImage(60).with(0, 60, 1)
			s := b.host(t)
			garbage(t, s, m.resized(20))
			garbage(t, s, m)
			pushWhole(t, s, "little", newImage(1).with(0, 1, 60))
			stalled, g := b.gatedHost(t, at.verb, at.name, false)
			pruned := startPrune(t, stalled)
			<-g.reached
			v := pushWhole(t, s, "disk", m)
			if overtaken {
				mustPrune(t, s)
			}
			close(g.opened)
			if _, err := pruned(); overtaken && at.verb == "list" {
				assert.Fails(t, err, ErrOvertaken)
			} else {
				assert.OK(t, err)
			}
			verify(t, b.host(t), v, m)
			verifySound(t, s)
		}
	}
}

func TestOvertakenPruneReportsNoDamage(t *testing.T) {
	for _, want := range []error{ErrOvertaken, errKilled} {
		b, ctx := newBucket(t), t.Context()
		s := b.host(t)
		v := pushWhole(t, s, "disk", newImage(8).with(0, 8, 1))
		var overtaken atomic.Bool
		slow := openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
			if r.is("get", format.Packs) && !overtaken.Swap(true) {
				assert.OK(t, s.Forget(ctx, v.Ref))
				mustPrune(t, s)
			}
			if overtaken.Load() && r.is("list", prunesPrefix) && !errors.Is(want, ErrOvertaken) {
				return want
			}
			return r.apply()
		}}, Options{})
		_, err := slow.Prune(ctx, PruneOptions{})
		assert.Fails(t, err, want)
	}
}

func TestVersionPinnedAndForgottenDuringAPruneStays(t *testing.T) {
	b, m := newBucket(t), newImage(8).with(0, 8, 1)
	s := b.host(t)
	garbage(t, s, m)
	stalled, g := b.gatedHost(t, "create", prunesPrefix, false)
	pruned := startPrune(t, stalled)
	<-g.reached
	v := pushWhole(t, s, "disk", m)
	assert.OK(t, s.Pin(t.Context(), NewID(), v, "lazy"))
	assert.OK(t, s.Forget(t.Context(), v.Ref))
	close(g.opened)
	assert.Must(pruned())
	verify(t, b.host(t), v, m)
}

func TestPinThatCameTooLateBlocksNoPruneAndRevivesNothing(t *testing.T) {
	b, m := newBucket(t), newImage(8).with(0, 8, 1)
	s := b.host(t)
	v := pushWhole(t, s, "disk", m)
	assert.OK(t, s.Forget(t.Context(), v.Ref))
	stalled, g := b.gatedHost(t, "delete", format.Packs, false)
	pruned := startPrune(t, stalled)
	<-g.reached
	object := pinsPrefix + string(NewID())
	assert.OK(t, s.objects.Create(t.Context(), object, s.sealRecord(object, &pinRecord{Name: "disk", Number: 1, Root: v.record()}, 0)))
	garbage(t, s, m.with(0, 8, 100))
	mustPrune(t, s)
	assert.Equal(t, "packs", len(b.list(format.Packs, "")), 0)
	close(g.opened)
	assert.Must(pruned())
	mustPrune(t, b.host(t))
}

func TestPinThatIsCopiedAndReleasedDuringAPruneKeepsItsVersion(t *testing.T) {
	for _, verb := range []string{"list", "get"} { // the pin goes within each listing, or before it is read
		b, m, ctx := newBucket(t), newImage(8).with(0, 8, 1), t.Context()
		s := b.host(t)
		v, held := pushWhole(t, s, "disk", m), NewID()
		assert.OK(t, s.Pin(ctx, held, v, "original"))
		assert.OK(t, s.Forget(ctx, v.Ref))
		var copies int
		var due atomic.Bool
		handOver := func() {
			if due.Load() && copies < 3 {
				from := assert.Must(s.FindPin(ctx, held))
				held, copies = NewID(), copies+1
				assert.OK(t, s.CopyPin(ctx, held, from, "copy"))
				assert.OK(t, s.Unpin(ctx, from.ID))
			}
		}
		mustPrune(t, openLink(t, link{b, func(_ context.Context, r request) error {
			if due.Store(r.is(verb, pinsPrefix)); verb == "get" {
				handOver()
			}
			return r.apply()
		}, handOver}, Options{}))
		verify(t, b.host(t), v, m)
		assert.Equal(t, "copies", copies, 3)
	}
}
