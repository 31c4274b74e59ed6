package ownership

import (
	"context"
	"slices"
	"testing"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

// sent returns the first two hosts, of which one has sent the volume and the other has received it.
func sent(t *testing.T) (s *simulation, a, b *run) {
	s = newSimulation(t, 0, map[string]int{})
	a = s.boot(s.hosts[0])
	assert.OK(t, a.volume.Send(t.Context(), "disk", a.id, PushOptions{}))
	return s, a, s.boot(s.hosts[1])
}

// set is a write by the owner.
func (r *run) set(c content) { r.content, r.truth = c, c }

// take gets the volume from its owner or, without one, by force.
func (r *run) take(from *run) {
	r.t.Helper()
	assert.Must(r.volume.Refresh(r.t.Context()))
	if from != nil {
		assert.Fails(r.t, r.volume.Begin(r.t.Context(), WriteRequest{Take: true}), ErrPending)
		assert.OK(r.t, from.volume.Reconcile(r.t.Context(), Tasks{}))
	}
	assert.OK(r.t, r.volume.Begin(r.t.Context(), WriteRequest{Take: true, Force: from == nil}))
	r.volume.End()
}

// copyPool returns a daemon on a copy of the host's pool.
func (r *run) copyPool() *run {
	image := *r.host
	image.id = store.Host{ID: "copy of " + r.id.ID, Name: "copy"}
	image.local = image.local.Copied(image.id)
	return r.boot(&image)
}

func TestOnlyWritesThatTheVolumeLacksAreKept(t *testing.T) {
	s, a, b := sent(t)
	c := s.boot(s.hosts[2])
	a.set(1)
	b.take(a)
	b.set(2)
	c.take(b)
	a.take(c)
	b.take(nil)
	a.take(b)
	assert.Equal(t, "snapshots after moves, and a take-over that lost nothing", s.seen["snapshot"], 0)

	a.set(3)
	b.take(nil)
	assert.True(t, "its record is refused", a.volume.checkpoint(t.Context(), PushOptions{}) != nil) // a host that was taken over can still push
	c.take(b)
	a.take(c)
	assert.True(t, "the lost write is kept", slices.Equal(a.kept, []content{3}) && a.content == 2)
}

func TestWritesAreKeptIfTheOwnershipOfTheirLossIsMissing(t *testing.T) {
	s, a, b := sent(t)
	a.set(1)
	s.missing = s.latest().Number
	b.volume.scanned = true
	b.take(nil)
	a.take(b)
	assert.True(t, "the lost write is kept", slices.Equal(a.kept, []content{1}))
}

func TestCopyOfAPoolWritesOnlyOnceItHasTakenOver(t *testing.T) {
	_, a, _ := sent(t)
	ctx := t.Context()
	a.set(1) // and not pushed
	twin := a.copyPool().copyPool()
	assert.OK(t, twin.volume.Reconcile(ctx, Tasks{Push: true}))
	assert.True(t, "it is refused", twin.volume.Begin(ctx, WriteRequest{}) != nil && twin.volume.LocalRecord().MayHaveMoved())
	assert.OK(t, a.volume.Begin(ctx, WriteRequest{}))
	a.volume.End()

	twin.vmWaits = true
	twin.take(nil)
	assert.True(t, "it goes on from its own content", twin.content == 1 && len(twin.kept) == 0)
	assert.True(t, "the original is shut out", !assert.Must(a.volume.Refresh(ctx)).Here())
}

func TestMovedPoolGoesOnAfterACrashInItsTakeOver(t *testing.T) {
	s, a, _ := sent(t)
	a.set(1)
	moved := a.copyPool()
	before := moved.local
	moved.take(nil)
	moved.local = before
	assert.OK(t, s.boot(moved.host).volume.Begin(t.Context(), WriteRequest{}))
	assert.Equal(t, "the content", moved.content, 1)
}

func TestCopyOfAPoolThatHasFallenBehindGetsTheStoresVersion(t *testing.T) {
	_, a, _ := sent(t)
	a.set(1)
	twin := a.copyPool()
	a.set(2)
	assert.OK(t, a.volume.Reconcile(t.Context(), Tasks{Push: true}))
	twin.take(nil)
	assert.True(t, "and keeps its own", twin.content == 2 && slices.Equal(twin.kept, []content{1}))
}

func TestOwnerSaysOnceThatItIsFilledIn(t *testing.T) {
	s, a, b := sent(t)
	b.take(a)
	reconcile := func() store.Ownership {
		for range 3 {
			assert.OK(t, b.volume.Reconcile(t.Context(), Tasks{Tidy: true}))
			assert.OK(t, a.volume.Reconcile(t.Context(), Tasks{Tidy: true}))
		}
		return s.latest()
	}
	claim := s.latest()
	assert.True(t, "idle hosts write no record", reconcile() == claim && !claim.Filled)
	b.lazy = false
	claim.Number, claim.Filled = claim.Number+1, true
	assert.Equal(t, "the record after the fill", reconcile(), claim)
}

// outpace has the owner go on, and reports whether a prune then frees the number after the latest record's.
func (r *run) outpace() (freed bool) {
	next := r.latest().Number + 1
	assert.OK(r.t, r.volume.Begin(r.t.Context(), WriteRequest{}))
	r.volume.End()
	for range 4 {
		assert.OK(r.t, r.volume.Reconcile(r.t.Context(), Tasks{Push: true, Tidy: true}))
	}
	r.prune()
	r.deliverAll()
	_, exists := r.stored(next)
	return !exists
}

func TestHostThatWasCutOffSeesPastPrunedOwnerships(t *testing.T) {
	s, a, b := sent(t)
	assert.Must(b.volume.Refresh(t.Context()))
	assert.True(t, "its next record is pruned", a.outpace())
	assert.Equal(t, "its latest record", assert.Must(b.volume.Refresh(t.Context())).Ownership, s.latest())
}

// A stalling Environment stands still once, between a claim's pin and its record.
type stalling struct {
	Environment
	meanwhile func()
}

func (s *stalling) Stage(ctx context.Context, version store.Ref) (Staged, error) {
	staged, err := s.Environment.Stage(ctx, version)
	s.meanwhile()
	s.meanwhile = func() {}
	return staged, err
}

func TestLateClaimFindsTheOwnershipAfterItsOffer(t *testing.T) {
	s, a, b := sent(t)
	ctx := t.Context()
	assert.Fails(t, b.volume.Begin(ctx, WriteRequest{Take: true}), ErrPending)
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{}))
	b.volume.world = &stalling{b, func() { a.outpace() }}
	assert.Fails(t, b.volume.Begin(ctx, WriteRequest{Take: true}), ErrPending)
	assert.Equal(t, "the owner", s.latest().Owner, a.id)
}

func TestClaimUnderAFreedNumberGivesNoRightToWrite(t *testing.T) {
	_, a, b := sent(t)
	b.volume.world = &stalling{b, func() { assert.True(t, "its number is freed", a.outpace()) }}
	assert.Fails(t, b.volume.advance(t.Context(), WriteRequest{Force: true}), store.ErrTaken)
	assert.Equal(t, "the owner", assert.Must(b.volume.Refresh(t.Context())).Ownership.Owner, a.id)
}

// The owner is cut off, another host takes over, and the versions of both are forgotten.
func TestOwnershipStaysUntilItsOwnerHasReadIt(t *testing.T) {
	s, a, b := sent(t)
	ctx := t.Context()
	assert.OK(t, a.volume.Reconcile(ctx, Tasks{Push: true}))
	for _, awaiting := range []bool{true, false} {
		assert.OK(t, b.volume.Reconcile(ctx, Tasks{Awaiting: awaiting}))
	}
	b.take(nil)
	assert.OK(t, b.volume.Reconcile(ctx, Tasks{Push: true, Tidy: true}))
	s.prune()
	s.deliverAll()
	assert.True(t, "the former owner learns of the take-over", !assert.Must(a.volume.Refresh(ctx)).Here())
}
