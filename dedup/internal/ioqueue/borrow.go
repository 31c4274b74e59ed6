package ioqueue

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// A borrower is a queue's use of its cache.
type borrower struct {
	cache Cache        // may be nil
	batch BatchCache   // the same, if it is one
	check func([]Loan) // the engine's checkLoans, which takes an allocation to bind

	// Scratch space of single steps.
	expected []core.Fingerprint
	loans    []Loan
	asking   []*slot
}

func (e *Engine) newBorrower(cache Cache) borrower {
	batch, _ := cache.(BatchCache)
	return borrower{cache: cache, batch: batch, check: e.checkLoans}
}

// minWarmBatch is the smallest batch whose misses are worth overlapping.
const minWarmBatch = 3

// announce tells the cache of the blocks that some slots are about to name.
func (b *borrower) announce(slots []*slot) {
	if b.cache == nil || len(slots) < minWarmBatch {
		return
	}
	b.expected = b.expected[:0]
	for _, s := range slots {
		b.expected = append(b.expected, s.fingerprint)
	}
	b.cache.Expect(b.expected)
}

func (b *borrower) mayBorrow(s *slot) bool {
	return b.cache != nil && s.Stored.Flags&blocks.Collides == 0
}

// borrowAll fills what it can of the slots that have a stored block, and marks those as borrowed.
func (b *borrower) borrowAll(slots []*slot) {
	b.announce(slots)
	b.loans, b.asking = b.loans[:0], b.asking[:0]
	for _, s := range slots {
		switch s.borrowed = false; {
		case s.err != nil || s.Stored.ID == 0 || !b.mayBorrow(s):
		case b.batch == nil:
			s.borrowed = b.cache.Borrow(s.fingerprint, s.Data)
		default:
			b.loans, b.asking = append(b.loans, Loan{Block: s.Data, Wanted: s.fingerprint}), append(b.asking, s)
		}
	}
	if len(b.loans) > 0 {
		b.batch.BorrowAll(b.loans, b.check)
	}
	for i, s := range b.asking {
		s.borrowed = b.loans[i].Verified()
	}
}

// borrow fills a slot from the cache and passes it on, if it can.
func (q *Queue) borrow(s *slot) bool {
	if !q.mayBorrow(s) || !q.cache.Borrow(s.fingerprint, s.Data) {
		return false
	}
	q.useBorrowed(s)
	return true
}

func (q *Queue) useBorrowed(s *slot) {
	if s.Stored.Flags&blocks.Damaged != 0 {
		s.repairing, s.Place, s.err = true, 0, nil
		q.wantPlace(s)
		return
	}
	q.disk.Borrowed(&s.IO)
	q.deliver(s, &q.counters.BlocksReadBorrowed)
}
