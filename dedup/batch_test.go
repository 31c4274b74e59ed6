package dedup

import (
	"bytes"
	"testing"

	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/internal/testkit/assert"
)

// A carelessCache has every block of a volume. Of each four it lends two, spoils one, and copies none.
type carelessCache struct {
	emptyCache
	blocks map[Fingerprint][]byte
	asked  int
}

func (c *carelessCache) BorrowAll(loans []Loan, check func([]Loan)) {
	for i := range loans {
		l := &loans[i]
		if c.asked++; c.asked%4 != 0 {
			l.Copied = copy(l.Block, c.blocks[l.Wanted]) == BlockSize
		}
		if c.asked%4 == 1 {
			l.Block[c.asked]++
		}
	}
	check(loans)
}

func TestBatchOfLoansIsVerifiedBlockByBlock(t *testing.T) {
	const blocks = 40
	r := newRig(t, Options{})
	v, content := r.create("v"), distinct(0, blocks)
	assert.Must(v.WriteAt(content, 0))
	cache := &carelessCache{blocks: map[Fingerprint][]byte{}}
	for i := range blocks {
		cache.blocks[r.Fingerprint(distinct(i, 1))] = distinct(i, 1)
	}
	q, got := assert.Must(v.NewQueue(cache)), make([]byte, len(content))
	read := submit(q, Request{Op: OpRead}, got)
	ioqueue.Drain(q)
	assert.OK(t, read.err)
	assert.True(t, "the content is right", bytes.Equal(got, content))
	assert.Equal(t, "blocks borrowed", r.Stats().BlocksReadBorrowed, blocks/2)
	assert.OK(t, q.Close())
}
