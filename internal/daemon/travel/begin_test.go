package travel

import (
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// Two goroutines may both find a claim that a crash left uninstalled. The simulation
// cannot part them there, since no call to the World lies between.
func TestClaimIsInstalledOnce(t *testing.T) {
	s, ctx := newSimulation(t, 0, map[string]int{}), t.Context()
	a := s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(ctx, "disk", a.id, PushOptions{}))
	b, claim := s.boot(s.hosts[1]), s.latest()
	claim.Number++
	claim.Owner, claim.Since = b.id, claim.Number
	s.deeds = append(s.deeds, claim)

	slow := assert.Must(b.volume.Refresh(ctx))
	assert.OK(t, b.volume.Begin(ctx, Want{}))
	b.content = 99
	b.volume.End()
	assert.Fails(t, b.volume.arrive(ctx, slow), store.ErrTaken)
	assert.Equal(t, "the content", b.content, 99)
}

// Its papers still call the first host the owner when its operator asks.
func TestTakeOverSparesAVMThatWaits(t *testing.T) {
	s, ctx, force := newSimulation(t, 0, map[string]int{}), t.Context(), Want{Take: true, Force: true}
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
