package cache

import (
	"slices"

	"vhost-dedup/dedup"
)

// maxLoans are copied before any is checked, and are then still in the processor's cache.
const maxLoans = 48

// BorrowAll implements dedup.BatchCache. As with Borrow, a block that is not verified must reach no one.
func (cl *Client) BorrowAll(loans []dedup.Loan, check func([]dedup.Loan)) {
	reader := cl.guest.Load()
	if reader == nil {
		return
	}
	for few := range slices.Chunk(loans, maxLoans) {
		cl.borrowFew(reader, few, check)
	}
}

// borrowFew takes each step for all loans before the next, so that their cache misses overlap.
func (cl *Client) borrowFew(reader *guest, loans []dedup.Loan, check func([]dedup.Loan)) {
	var room [maxLoans]lender
	lenders := room[:len(loans)]
	for i := range loans {
		lenders[i] = cl.cache.table.lender(keyOf(loans[i].Wanted), reader, cl.private.Load(), nil)
	}
	for _, l := range lenders {
		l.prefetch(1) // enough to translate its address
	}
	for i, l := range lenders {
		if i+1 < len(lenders) {
			lenders[i+1].prefetch(pageSize)
		}
		loan := &loans[i]
		loan.Copied, loan.Found = l.id != 0 && l.guest.readPage(l.frame, loan.Block), dedup.Fingerprint{}
	}
	check(loans)
	for i, l := range lenders {
		if loan := &loans[i]; l.id != 0 && !cl.judge(reader, l, loan.Wanted, loan.Found) && cl.tryLenders(reader, loan.Wanted, loan.Block, l.id) {
			loan.Copied, loan.Found = true, loan.Wanted
		}
	}
}

// prefetch starts loading the first bytes of the lender's page, if there is one.
func (l lender) prefetch(bytes int) {
	if l.id == 0 {
		return
	}
	if memory := l.guest.memory.Load(); memory != nil {
		memory.Prefetch(l.frame.address(), bytes)
	}
}
