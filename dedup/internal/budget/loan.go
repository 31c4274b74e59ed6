package budget

import (
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/ledger"
)

// The metadata needs its whole share once it has had to seek for StarvedMisses pages within
// starvedPeriod, with its memory full. That is a third of a hard disk's time.
const (
	StarvedMisses = 4096
	starvedPeriod = time.Minute
	// Guests must have made starvedPasses meanwhile. A job comes to an end, but what the
	// index forgets for its sake stays forgotten.
	starvedPasses = StarvedMisses / 64
)

// A loan is the part of the metadata's share that keeps the index exact. It is called in
// when the pool has outgrown that too, or when the metadata needs it.
type loan struct {
	ledger    *ledger.Ledger
	scheduler *background.Scheduler
	repaying  *background.Task
	repaid    func()

	// These require the ledger's lock.
	called  bool
	misses  uint64 // the pager's, when they were last counted
	passes  uint64 // the guests' then
	counted time.Time
}

func newLoan(l *ledger.Ledger, s *background.Scheduler, repaid func()) *loan {
	n := &loan{ledger: l, scheduler: s, repaid: repaid, counted: time.Now()}
	n.repaying = s.Add("shrink the index", 0, n.repay)
	return n
}

func (n *loan) watch(tx *ledger.Tx) {
	index := tx.Blocks.Index
	if n.called || !index.MayBorrow() {
		return
	}
	starved := false
	if misses := tx.Pager.LoneMisses(); misses-n.misses >= StarvedMisses {
		passes := n.scheduler.GuestPasses()
		starved = index.Borrowed() > 0 && time.Since(n.counted) < starvedPeriod && passes-n.passes >= starvedPasses
		n.misses, n.passes, n.counted = misses, passes, time.Now()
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
