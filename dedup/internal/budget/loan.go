package budget

import (
	"sync/atomic"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ledger"
)

// The metadata needs its whole share once it has had to seek for StarvedMisses pages within
// starvedPeriod, with its memory full. That is a third of a hard disk's time.
const (
	StarvedMisses = 4096
	starvedPeriod = time.Minute
	// Guests' own blocks must have had starvedWaits meanwhile. A job comes to an end, but what the
	// index forgets for its sake stays forgotten.
	starvedWaits = StarvedMisses / 32
)

// A loan is the part of the metadata's share that keeps the index exact. It is called in
// when the pool has outgrown that too, or when the metadata needs it.
type loan struct {
	ledger    *ledger.Ledger
	scheduler *background.Scheduler
	repaying  *background.Task
	repaid    func()
	waits     atomic.Int64 // of guests, since the misses were last counted

	// These require the ledger's lock.
	called  bool
	misses  uint64 // the pager's, when they were last counted
	counted time.Time
}

func newLoan(l *ledger.Ledger, s *background.Scheduler, repaid func()) *loan {
	n := &loan{ledger: l, scheduler: s, repaid: repaid, counted: time.Now()}
	n.repaying = s.Add("shrink the index", 0, n.repay)
	return n
}

// NoteGuestWaits counts blocks of guests' requests that have had to wait for the ledger.
func (b *Budget) NoteGuestWaits(blocks int) { b.loan.waits.Add(int64(blocks)) }

func (n *loan) watch(tx *ledger.Tx) {
	index := tx.Blocks.Index
	if n.called || !index.MayBorrow() {
		return
	}
	starved := false
	if misses := tx.Pager.LoneMisses(); misses-n.misses >= StarvedMisses {
		waits := n.waits.Swap(0)
		starved = index.Borrowed() > 0 && time.Since(n.counted) < starvedPeriod && waits >= starvedWaits
		n.misses, n.counted = misses, time.Now()
	}
	if n.called = starved || index.Forgotten() > 0; n.called {
		n.repaying.Wake()
	}
}

func (n *loan) repay() background.Next {
	for pace := n.scheduler.NewPacer(background.Normal); n.ledger.Index().Repay(); {
		if !pace.Step() {
			return background.Never
		}
	}
	n.repaid()
	return background.Never
}
