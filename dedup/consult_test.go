package dedup

import (
	"testing"

	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/internal/testkit/assert"
)

func TestNewContentNeverTakesTheIDOfASharedBlock(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 0, distinct(0, 2))
	write(t, v, 2, distinct(0, 1))
	shared, other := r.stored(v, 0), r.stored(v, 1)
	// A replay that has left a write out can meet such a record.
	record := journal.Record{
		Kind: journal.Store, Volume: v.inner.ID, Block: shared.ID, Location: core.At(other.Location.PBN() + 8), Fingerprint: other.Fingerprint,
	}
	assert.Fails(t, r.ledger.Update(func(*ledger.Tx) error { return r.meta().Commit(&record) }), ErrDamaged)
	expect(t, v, 2, distinct(0, 1))
	audit(t, r.Pool)
}
