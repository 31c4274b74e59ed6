package ownership

import (
	"errors"
	"slices"
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// After EndMigration the VM could not get its volume, and a deletion would destroy that.
func TestVolumeCannotEndMigrationBehindItsVM(t *testing.T) {
	ctx := t.Context()
	for name, arrives := range map[string]func(*Volume){
		"paused":  func(v *Volume) { assert.OK(t, v.Reconcile(ctx, Tasks{Awaiting: true})) },
		"running": func(v *Volume) { assert.Fails(t, v.Begin(ctx, WriteRequest{Point: "there"}), ErrPending) },
	} {
		s := newSimulation(t, 0, map[string]int{})
		a := s.boot(s.hosts[0])
		assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
		a.stop.Point = "there"
		arrives(s.boot(s.hosts[1]).volume)
		assert.Fails(t, a.volume.EndMigration(ctx, false), ErrLeft)
		assert.True(t, "the volume is kept for a VM that is "+name, !s.latest().Ended && !s.versions[0].forgotten)
		assert.True(t, "and nothing else may begin with it", a.volume.Spare() != nil)

		a.stop.Point = "" // the source goes on after all
		assert.Equal(t, "a target still waits", a.volume.EndMigration(ctx, false) != nil, name == "paused")
		assert.OK(t, a.volume.ForgetWaiter(ctx))
		assert.OK(t, a.volume.EndMigration(ctx, false))
		assert.True(t, "its migration has ended", s.latest().Ended)
	}
}

func TestForcedEndTakesBackAnOffer(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{Precopy: true}))
	a.stop.Point = "there"
	b := s.boot(s.hosts[1])
	assert.OK(t, b.volume.Reconcile(ctx, Tasks{Awaiting: true}))
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{Lingering: true}))
	assert.True(t, "it is on offer", s.latest().Offered)
	s.versions = append(s.versions, version{}) // which no record names

	untold, err := NewReconciler(s.boot(s.hosts[0]).volume, nil, nil).EndMigration(ctx, true)
	assert.OK(t, errors.Join(untold, err))
	assert.True(t, "the target is refused", b.volume.Begin(ctx, WriteRequest{Point: "there"}) != nil)
	assert.True(t, "no version is left", !slices.ContainsFunc(s.versions, func(v version) bool { return !v.forgotten }))

	untold, err = NewReconciler(b.volume, nil, nil).EndMigration(ctx, true)
	assert.True(t, "a stale copy stays with a warning", untold != nil && err == nil)
}

// No record says that a host waits before it has asked, nor once it has been answered.
func TestVolumeCannotEndMigrationWhileNoOwnershipAsksForIt(t *testing.T) {
	s, ctx, there := newSimulation(t, 0, map[string]int{}), t.Context(), WriteRequest{Point: "there"}
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	a.stop.Point, a.left = there.Point, true
	assert.Fails(t, a.volume.EndMigration(ctx, false), ErrLeft)

	a.left = false // as for a VM that moves while paused
	assert.Fails(t, s.boot(s.hosts[1]).volume.Begin(ctx, there), ErrPending)
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{}))
	_, away := errors.AsType[AwayError](a.volume.EndMigration(ctx, false))
	assert.True(t, "the offer stands", away && s.latest().Offered)

	a.left = true
	assert.OK(t, a.volume.EndMigration(ctx, true))
	assert.True(t, "an operator who is sure frees the name", s.latest().Ended)
}

func TestIndependentOwnerGetsItsNameBack(t *testing.T) {
	ctx, again := t.Context(), store.Host{ID: "again", Name: "a"}
	for _, taken := range []bool{false, true} {
		s := newSimulation(t, 0, map[string]int{})
		a := s.boot(s.hosts[0])
		assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
		b := s.boot(s.hosts[1])
		assert.OK(t, a.volume.MakeIndependent())
		a = s.boot(s.hosts[0])
		if taken {
			assert.OK(t, b.volume.Begin(ctx, WriteRequest{Force: true}))
			assert.Fails(t, a.volume.Send(ctx, "disk", again, PushOptions{}), ErrNameTaken)
			continue
		}
		assert.OK(t, b.volume.MakeIndependent())
		assert.Fails(t, b.volume.Send(ctx, "disk", b.id, PushOptions{}), ErrNameTaken)
		assert.OK(t, a.volume.Send(ctx, "disk", again, PushOptions{}))
		assert.Equal(t, "the owner", s.latest().Owner, again)
	}
}
