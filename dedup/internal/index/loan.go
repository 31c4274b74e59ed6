package index

// Beyond its budget the index borrows memory, for as long as that keeps it exact. Once it
// has repaid the loan, it borrows no more in this run.

// Borrowed is the part of Bytes beyond the budget. It needs no lock.
func (x *Index) Borrowed() int64 { return max(x.Bytes()-8*int64(len(x.shards))*int64(x.maxSlots), 0) }

// MayBorrow reports false once Repay has. It needs no lock.
func (x *Index) MayBorrow() bool { return int(x.repaid.Load()) < len(x.shards) }

// CapacityWithLoan is the number of entries beyond which it is sure to forget some.
func (x *Index) CapacityWithLoan() int64 {
	return int64(len(x.shards)) * int64(x.loanSlots) * maxLoad / 100
}

// Repay takes one step towards the budget, which may forget entries, and reports whether
// more are needed. The caller must not hold the ledger's lock, and one calls at a time.
func (x *Index) Repay() (more bool) {
	for ; x.MayBorrow(); x.repaid.Add(1) {
		if !x.repay(&x.shards[x.repaid.Load()]) {
			return true
		}
	}
	return false
}

// repay keeps a shard's lock for about as long as forget does.
func (x *Index) repay(s *shard) (done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.slots) <= x.maxSlots || s.count == 0 || s.count*100 < x.maxSlots*maxLoad && x.lay(s, s.slots, x.maxSlots) {
		s.limit = x.maxSlots
		return true
	}
	before := s.count
	s.thinFor(x.maxSlots, home)
	x.forgotten.Add(int64(before - s.count))
	return false
}
