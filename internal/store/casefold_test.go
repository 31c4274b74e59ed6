package store

import (
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/share"
)

func TestShareThatIgnoresCaseTakesOneSpelling(t *testing.T) {
	ctx, m := t.Context(), newImage(10).with(0, 10, 1)
	access := assert.Must(NewAccess(share.Mount(t, share.Faults{IgnoresCase: true}), NewKey(), nil))
	assert.OK(t, Init(ctx, access))
	s, ownership := openAccess(t, access, Options{}), ownershipOf(1, 0)
	web := pushWhole(t, s, "web", m)
	assert.OK(t, s.AddOwnership(ctx, "web", ownership))

	other := m.with(0, 10, 100)
	_, err := s.Push(ctx, other.spec("WEB", Ref{}), change{to: other})
	assert.Fails(t, err, ErrNameClash)
	assert.Equal(t, "leases that the refused push left", len(assert.Must(s.listIDs(ctx, leasesPrefix))), 0)
	assert.Fails(t, s.AddOwnership(ctx, "WEB", ownershipOf(1, 1)), ErrNameClash)
	assert.Equal(t, "the deed of WEB", assert.Must(s.LatestOwnership(ctx, "WEB", 0)), Ownership{})
	for _, ref := range []Ref{{Name: "WEB"}, {Name: "WEB", Number: 1}} {
		_, err = s.Find(ctx, ref)
		assert.Fails(t, err, ErrNotFound)
	}
	forgotten, _ := s.KeepLast(ctx, "WEB", 0)
	assert.Equal(t, "forgotten", len(forgotten), 0)

	killed := leasesPrefix + string(NewID())
	assert.OK(t, s.objects.Create(ctx, killed, s.sealRecord(killed, &leaseRecord{Name: "WEB", Time: time.Now().Add(-2 * leaseExpiry)}, 0)))
	assert.Equal(t, "killed pushes that a prune got past", mustPrune(t, s).FencedPushes, 1)

	verify(t, s, assert.Must(s.Find(ctx, web.Ref)), m)
	assert.Equal(t, "the deed of web", assert.Must(s.LatestOwnership(ctx, "web", 0)), ownership)
	verifySound(t, s)
}
