package ownership

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// Two goroutines may both find a claim that a crash left uninstalled. The simulation
// cannot part them there, since no call to the Environment lies between.
func TestClaimIsInstalledOnce(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	b, claim := s.boot(s.hosts[1]), s.latest()
	claim.Number++
	claim.Owner, claim.Since, claim.Noted = b.id, claim.Number, 0
	s.ownerships = append(s.ownerships, claim)

	slow := assert.Must(b.volume.Refresh(ctx))
	assert.OK(t, b.volume.Begin(ctx, WriteRequest{}))
	b.content = 99
	b.volume.End()
	assert.Fails(t, b.volume.arrive(ctx, slow), store.ErrTaken)
	assert.Equal(t, "the content", b.content, 99)
}

// Its local record still calls the first host the owner when its operator asks.
func TestTakeOverSparesAVMThatWaits(t *testing.T) {
	s, ctx, force := newSimulation(t, 0, map[string]int{}), t.Context(), WriteRequest{Take: true, Force: true}
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	b := s.boot(s.hosts[1])
	assert.OK(t, b.volume.Begin(ctx, force))

	a = s.boot(s.hosts[0])
	a.content, a.vmWaits = 99, true
	assert.Fails(t, a.volume.Begin(ctx, force), ErrInUse)
	assert.True(t, "nothing has changed", a.content == 99 && s.latest().Owner == b.id)
	a.vmWaits = false
	assert.OK(t, a.volume.Begin(ctx, force))
}

func TestSourceOutlastsATargetThatFailsAfterItsClaim(t *testing.T) {
	s, ctx, there := newSimulation(t, 0, map[string]int{}), t.Context(), WriteRequest{Point: "there"}
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	a.stop.Point, a.vmWaits = there.Point, true
	b := s.boot(s.hosts[1])
	assert.Fails(t, b.volume.Begin(ctx, there), ErrPending)
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{}))
	reconciler := NewReconciler(b.volume, func() int64 { return 0 }, nil)
	reconciler.pushedAt = time.Now().Add(-calmPush) // its copy has long been stale
	assert.Must(reconciler.reconcile(ctx))
	assert.OK(t, b.volume.Begin(ctx, there))
	assert.Must(reconciler.reconcile(ctx))
	b.writers, b.run = 0, nil

	assert.Fails(t, a.volume.Begin(ctx, WriteRequest{Take: true}), ErrInUse)
	assert.OK(t, a.volume.Begin(ctx, WriteRequest{Take: true, Force: true}))
	assert.Equal(t, "where its VM may go on", a.stop.Point, there.Point)
}

// Spare goes by what is known, and a VM may start its rings long after it has connected.
func TestOfferToAPausedVMOutlastsABoot(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	a.stop.Point = "there"
	assert.OK(t, s.boot(s.hosts[1]).volume.Reconcile(ctx, Tasks{Awaiting: true}))
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{Lingering: true}))
	assert.True(t, "it is refused", a.volume.Begin(ctx, WriteRequest{Point: "booted"}) != nil && s.latest().Offered)
}

func TestMissingOwnershipHidesNoTakeOver(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	b := s.boot(s.hosts[1])
	assert.OK(t, b.volume.Begin(ctx, WriteRequest{Force: true}))
	s.missing = s.latest().Number
	assert.OK(t, b.volume.Reconcile(ctx, Tasks{Push: true}))
	assert.True(t, "the former owner knows", !assert.Must(s.boot(s.hosts[0]).volume.Refresh(ctx)).Here())
}

func TestOldImageOfThePoolPushesNothing(t *testing.T) {
	for _, owner := range []int{0, 1} { // the second's image is from before its claim
		s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
		first := s.boot(s.hosts[0])
		assert.OK(t, first.volume.Send(ctx, "disk", first.id, PushOptions{}))
		x := s.boot(s.hosts[owner])
		image := *x.host
		assert.OK(t, x.volume.Begin(ctx, WriteRequest{Force: true}))
		x.volume.End()
		x.content, x.truth = 7, 7
		assert.OK(t, x.volume.Reconcile(ctx, Tasks{Push: true}))
		assert.OK(t, s.boot(x.host).volume.Begin(ctx, WriteRequest{}))

		old, last := image.content, s.latest()
		y := s.boot(&image)
		assert.OK(t, y.volume.Reconcile(ctx, Tasks{Push: true}))
		assert.True(t, "it is told why", strings.Contains(fmt.Sprint(y.volume.Begin(ctx, WriteRequest{})), "old image"))
		assert.True(t, "nothing has changed", s.latest() == last && y.content == old)
		assert.OK(t, y.volume.Begin(ctx, WriteRequest{Force: true}))
		assert.Equal(t, "the content after a take-over", y.content, 7)
		assert.True(t, "which shuts the original out", s.boot(x.host).volume.Begin(ctx, WriteRequest{}) != nil)

		y.volume.End()
		assert.OK(t, x.run.volume.Begin(ctx, WriteRequest{Force: true}))
		assert.True(t, "it is a host like any other now", strings.Contains(fmt.Sprint(s.boot(&image).volume.Begin(ctx, WriteRequest{})), "taken over"))
	}
}

func TestOldImageKeepsTheLastPushOfAMove(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	image := *a.host
	a.content, a.truth, a.stop.Point = 7, 7, "there"
	assert.Fails(t, s.boot(s.hosts[1]).volume.Begin(ctx, WriteRequest{Point: "there"}), ErrPending)
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{}))
	assert.True(t, "one round makes the offer", s.latest().Offered)

	restored := s.boot(&image)
	assert.OK(t, restored.volume.Begin(ctx, WriteRequest{Force: true}))
	assert.Equal(t, "the content after a take-over", restored.content, 7)
}

func TestHostsOfOneNameAreNotTakenForTwins(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	s.hosts[1].id.Name = s.hosts[0].id.Name
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	refusal := fmt.Sprint(s.boot(s.hosts[1]).volume.Begin(ctx, WriteRequest{}))
	assert.True(t, refusal, strings.Contains(refusal, "has gone to"))
}
