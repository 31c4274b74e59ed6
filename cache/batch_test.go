package cache

import (
	"bytes"
	"fmt"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
)

func checkLoans(loans []dedup.Loan) {
	for i := range loans {
		if l := &loans[i]; l.Copied {
			l.Found = fingerprint(l.Block)
		}
	}
}

func TestBatchBorrowsWhatSomeLenderStillHolds(t *testing.T) {
	const (
		held = iota
		neverRead
		changed
		changedInTheNewer
		changedInBoth
		private
		kinds
	)
	c := New(Auto, fingerprint)
	older, newer, hidden, reader := newVM(t, c), newVM(t, c), newVM(t, c), newVM(t, c)
	hidden.SetPrivate(true)
	loans := make([]dedup.Loan, 3*maxLoans+kinds)
	for n := range loans {
		loans[n] = dedup.Loan{Block: make([]byte, pageSize), Wanted: fingerprint(block(n))}
		lenders := map[int][]*vm{held: {newer}, changed: {newer}, changedInTheNewer: {older, newer}, changedInBoth: {older, newer}, private: {hidden}}
		for _, v := range lenders[n%kinds] {
			v.read(Frame(n), n)
		}
		for _, v := range map[int][]*vm{changed: {newer}, changedInTheNewer: {newer}, changedInBoth: {older, newer}}[n%kinds] {
			v.store(Frame(n), len(loans))
		}
	}
	for range 2 {
		reader.BorrowAll(loans, checkLoans)
		for n, l := range loans {
			want := n%kinds == held || n%kinds == changedInTheNewer
			assert.Equal(t, fmt.Sprint("whether block ", n, " is borrowed"), l.Verified(), want)
			assert.Equal(t, fmt.Sprint("whether block ", n, " has its content"), bytes.Equal(l.Block, block(n)), want)
		}
		assert.Equal(t, "changed pages, each rejected once", reader.Stats().Rejected, int64(4*len(loans)/kinds))
	}
}
