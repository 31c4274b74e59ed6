package store

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func newDirStore(t *testing.T) *Store {
	access := assert.Must(NewAccess(t.TempDir(), NewKey(), nil))
	assert.OK(t, Init(t.Context(), access))
	s := assert.Must(Open(t.Context(), access, Options{}))
	t.Cleanup(s.Close)
	return s
}

func TestOwnershipsAreWrittenOnce(t *testing.T) {
	s, ctx := newDirStore(t), t.Context()
	d := Ownership{Serial: "vd-1", Owner: Host{NewID(), "a"}, Since: 1}
	for d.Number < 3 {
		d.Number++
		assert.OK(t, s.AddOwnership(ctx, "disk", d))
	}
	assert.Fails(t, s.AddOwnership(ctx, "disk", d), ErrTaken)
	for after, want := range []Ownership{d, d, d, {}} {
		assert.Equal(t, "the latest record", assert.Must(s.LatestOwnership(ctx, "disk", uint32(after))), want)
	}
	assert.Equal(t, "another name's record", assert.Must(s.LatestOwnership(ctx, "dis", 0)), Ownership{})

	hostile := d
	hostile.Number, hostile.Owner.Name = 4, "\x1b[2J"
	assert.Fails(t, s.AddOwnership(ctx, "disk", hostile), ErrInvalid)
	assert.OK(t, s.objects.Put(ctx, numbered(ownershipsOf("disk"), 1), []byte("damaged")))
	assert.Equal(t, "the record after a damaged one", assert.Must(s.LatestOwnership(ctx, "disk", 0)), d)
	assert.OK(t, s.objects.Put(ctx, numbered(ownershipsOf("disk"), 3), []byte("damaged")))
	for after := range uint32(3) {
		_, err := s.LatestOwnership(ctx, "disk", after)
		assert.Fails(t, err, ErrDamaged)
	}
}

func TestScanSeesPastMissingOwnerships(t *testing.T) {
	s, ctx := newDirStore(t), t.Context()
	assert.Equal(t, "the record of a new name", assert.Must(s.ScanOwnership(ctx, "disk", 0)), Ownership{})
	d := Ownership{Number: 3, Owner: Host{NewID(), "a"}, Since: 1}
	assert.OK(t, s.AddOwnership(ctx, "disk", d))
	for known := range uint32(4) {
		assert.Equal(t, "the latest record", assert.Must(s.ScanOwnership(ctx, "disk", known)), d)
	}
	_, err := s.ScanOwnership(ctx, "disk", 4)
	assert.Fails(t, err, ErrDamaged)
}

func TestOwnershipOfALaterReleaseIsNotFollowed(t *testing.T) {
	s, ctx := newDirStore(t), t.Context()
	assert.OK(t, s.AddOwnership(ctx, "disk", Ownership{Number: 1, Owner: Host{NewID(), "a"}, Since: 1, Needs: 1}))
	_, err := s.LatestOwnership(ctx, "disk", 0)
	assert.Fails(t, err, ErrUnknownVersion)
	_, err = s.ScanOwnership(ctx, "disk", 0)
	assert.Fails(t, err, ErrUnknownVersion)
}

func TestCheckReadsOwnerships(t *testing.T) {
	s, ctx := newDirStore(t), t.Context()
	for _, name := range []string{"disk", "other"} {
		for number := range uint32(4) {
			assert.OK(t, s.AddOwnership(ctx, name, Ownership{Number: number + 1, Owner: Host{NewID(), "a"}, Since: 1}))
		}
	}
	assert.Equal(t, "problems of sound deeds", len(assert.Must(s.Check(ctx, CheckOptions{})).Problems), 0)
	damaged, missing := numbered(ownershipsOf("disk"), 4), numbered(ownershipsOf("other"), 2)
	assert.OK(t, s.objects.Put(ctx, damaged, []byte("damaged")))
	assert.OK(t, s.objects.Delete(ctx, missing))
	found := assert.Must(s.Check(ctx, CheckOptions{})).Problems
	assert.True(t, "both are named", len(found) == 2 && found[0].Object == damaged && found[1].Object == missing)
}

func TestForgetBetween(t *testing.T) {
	s := newDirStore(t)
	for range 4 {
		pushWhole(t, s, "disk", newImage(1))
	}
	assert.OK(t, s.ForgetBetween(t.Context(), "disk", 2, 4))
	assert.Equal(t, "the last number", assert.Must(s.LastNumber(t.Context(), "disk", 1)), 4)
	left := assert.Must(s.List(t.Context(), "disk"))
	assert.True(t, "versions 1 and 4 are left", len(left) == 2 && left[0].Ref.Number == 1 && left[1].Ref.Number == 4)
}
