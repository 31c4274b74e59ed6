package dedup

import (
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestVolumesShareAnExtentOnlyForRandomWritesToADiskThatSeeks(t *testing.T) {
	for name, test := range map[string]struct {
		kind   blockstore.DiskKind
		stride int64
		shared bool
	}{
		"random":    {blockstore.DiskSeeks, 1000, true},
		"in order":  {blockstore.DiskSeeks, 1, false},
		"fast disk": {blockstore.DiskFast, 1000, false},
	} {
		const n = 40
		r := newRig(t, Options{})
		r.store.SetKind(test.kind)
		a, b := r.create("a"), r.create("b")
		qa, qb := assert.Must(a.NewQueue(nil)), assert.Must(b.NewQueue(nil))
		for i := range int64(n) {
			for j, q := range []*Queue{qa, qb} {
				written := submit(q, Request{Op: OpWrite, Offset: i * test.stride * BlockSize}, distinct(j*n+int(i), 1))
				pollUntil(q, func() bool { return written.done })
			}
		}
		assert.OK(t, errors.Join(qa.Close(), qb.Close()))
		last := core.LBN((n - 1) * test.stride)
		assert.Equal(t, name+": their last blocks are adjacent", r.blockOf(b, last) == r.blockOf(a, last)+1, test.shared)
		assert.Equal(t, "blocks held", r.meta().Space.Held(), 0)
	}
}
