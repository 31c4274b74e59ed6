package travel

import (
	"errors"
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// A deletion begins with Stay, and would destroy the only current copy.
func TestVolumeCannotStayBehindItsVM(t *testing.T) {
	ctx := t.Context()
	for name, arrives := range map[string]func(*Volume){
		"paused":  func(v *Volume) { assert.OK(t, v.Tend(ctx, Chores{Awaiting: true})) },
		"running": func(v *Volume) { assert.Fails(t, v.Begin(ctx, Want{Point: "there"}), ErrPending) },
	} {
		s := newSimulation(t, 0, map[string]int{})
		a := s.boot(s.hosts[0])
		assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
		a.stop.Point = "there"
		arrives(s.boot(s.hosts[1]).volume)
		_, away := errors.AsType[AwayError](a.volume.Stay(ctx, false))
		assert.True(t, "the volume is kept for a VM that is "+name, away && !s.latest().Ended && !s.versions[0].forgotten)

		a.stop.Point = "" // the source goes on after all
		assert.OK(t, a.volume.Stay(ctx, false))
		assert.True(t, "its travels have ended", s.latest().Ended)
	}
}

// No deed says that a host waits before it has asked, nor once it has been answered.
func TestVolumeCannotStayWhileNoDeedAsksForIt(t *testing.T) {
	s, ctx, there := newSimulation(t, 0, map[string]int{}), t.Context(), Want{Point: "there"}
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	a.stop.Point, a.left = there.Point, true
	assert.Fails(t, a.volume.Stay(ctx, false), ErrLeft)

	a.left = false // as for a VM that moves while paused
	assert.Fails(t, s.boot(s.hosts[1]).volume.Begin(ctx, there), ErrPending)
	assert.OK(t, a.volume.Tend(ctx, Chores{}))
	_, away := errors.AsType[AwayError](a.volume.Stay(ctx, false))
	assert.True(t, "the offer stands", away && s.latest().Offered)

	a.left = true
	assert.OK(t, a.volume.Stay(ctx, true))
	assert.True(t, "an operator who is sure frees the name", s.latest().Ended)
}

func TestSecededOwnerGetsItsNameBack(t *testing.T) {
	ctx, again := t.Context(), store.Host{ID: "again", Name: "a"}
	for _, taken := range []bool{false, true} {
		s := newSimulation(t, 0, map[string]int{})
		a := s.boot(s.hosts[0])
		assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
		b := s.boot(s.hosts[1])
		assert.OK(t, a.volume.Secede())
		a = s.boot(s.hosts[0])
		if taken {
			assert.OK(t, b.volume.Begin(ctx, Want{Force: true}))
			assert.Fails(t, a.volume.Send(ctx, "disk", again, PushOptions{}), ErrNameTaken)
			continue
		}
		assert.OK(t, b.volume.Secede())
		assert.Fails(t, b.volume.Send(ctx, "disk", b.id, PushOptions{}), ErrNameTaken)
		assert.OK(t, a.volume.Send(ctx, "disk", again, PushOptions{}))
		assert.Equal(t, "the owner", s.latest().Owner, again)
	}
}
