package ledger

import (
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// Tick is how long a write stays unsynced at most when nobody flushes.
const Tick = time.Second

// IdleAfter is how long a settled pool goes on needing its journal. It is more than the
// five seconds between the commits of an idle ext4.
const IdleAfter = 6 * time.Second

// Hooks tell the rest of the pool what the ledger has done. All must be set.
type Hooks struct {
	// Grown follows whatever may have taken memory, or freed some.
	Grown func(*Tx)
	// Tidied follows each Tick in which the pool has changed.
	Tidied func()
}

// upkeep is the ledger's own background work.
type upkeep struct {
	Hooks
	sync, checkpoint, settle, tidy, idle, warmUp *background.Task

	// These require the lock.
	settling, tidying bool // those tasks are awake
	// quiet counts the ticks for which the journal's records have ended at one place.
	quiet   int
	records journal.Position
	settled time.Time // when settle last had nothing left to do
}

// Start readies a recovered ledger for concurrent use, and begins its background work.
func (l *Ledger) Start(hooks Hooks) {
	tx, s, u := &l.tx, l.scheduler, &l.upkeep
	u.Hooks = hooks
	tx.Blocks.Index = index.NewWithLoan(tx.IndexBudget(), tx.indexLoan())
	tx.Pager.Share()
	// A full filesystem is reported by the write that needs room.
	_ = l.Do(func(tx *Tx) error { return tx.Maps.Reserve() })
	l.Host.Resume()
	// Failures turn the pool read-only and are logged there.
	u.sync = s.Add("sync", 0, func() background.Next {
		if Get(l, l.syncDue) { // the last run may have been woken for the same cause
			_ = l.Flush()
		}
		return background.WhenWoken
	})
	u.checkpoint = s.Add("checkpoint", 0, func() background.Next { _ = l.CheckpointIf((*Tx).checkpointDue); return background.WhenWoken })
	tx.Pager.Copies.Staged = s.Add("copy pages", 0, func() background.Next {
		_ = tx.Pager.Copies.Write(tx.Ballast.Whole()) // replay can do without
		return background.WhenWoken
	}).Wake
	u.settle, u.tidy = s.Add("settle", Tick, l.settleInTime), s.Add("tidy", Tick, l.tidy)
	u.idle = s.Add("idle checkpoint", 0, l.checkpointIfIdle)
	u.warmUp = s.Add("warm up", 0, l.warmUp)
}

// Resume follows Start once the hooks can be called. It settles what the last run has left.
func (l *Ledger) Resume() {
	l.beginMending()
	l.beginUpgrade()
	l.upkeep.checkpoint.Wake()
	l.upkeep.settle.Wake()
	l.upkeep.tidy.Wake()
}

// Seal follows changes. It wakes the background work that they call for, and returns
// how far the journal must be written for them to outlive the process.
func (l *Ledger) Seal(tx *Tx) journal.Position {
	u := &l.upkeep
	tx.Blocks.Index.Publish()
	end := tx.Journal.Seal()
	u.Grown(tx)
	if tx.Settled() {
		return end
	}
	if !u.settling {
		u.settling = true
		u.settle.Wake()
	}
	if !u.tidying {
		u.tidying = true
		u.tidy.Wake()
	}
	if l.syncDue(tx) {
		u.sync.Wake()
	}
	if tx.checkpointDue() {
		u.checkpoint.Wake()
	}
	return end
}

// quietTicks is how long a slow disk may wait for the sync that only proves the
// one before. A guest's next flush does that for nothing.
const quietTicks = 5

func (l *Ledger) settleInTime() background.Next {
	u, sync := &l.upkeep, l.Settle
	l.Exclusive(func(tx *Tx) {
		if u.quiet++; u.records != tx.Journal.Records {
			u.records, u.quiet = tx.Journal.Records, 0
		}
		if tx.syncsSlowly() && u.quiet < quietTicks {
			sync = l.Flush
		}
	})
	_ = sync() // one that lacked room is tried again
	return Get(l, func(tx *Tx) background.Next {
		if u.settling = tx.failure == nil && !tx.Settled(); !u.settling {
			u.settled = time.Now()
			u.idle.Wake()
		}
		return background.AgainIf(u.settling)
	})
}

func (l *Ledger) checkpointIfIdle() background.Next {
	if wait := Get(l, func(*Tx) time.Duration { return IdleAfter - time.Since(l.upkeep.settled) }); wait > 0 {
		return background.Next(wait)
	}
	_ = l.CheckpointIf(func(tx *Tx) bool { return tx.Settled() && tx.Journal.Tail < tx.Journal.Records })
	return background.WhenWoken
}

// tidy watches the pool's space, and gives the host what is not needed.
func (l *Ledger) tidy() background.Next {
	var proven journal.Position
	failure := Get(l, func(tx *Tx) error {
		tx.Space.Tick()
		// Until the pool has settled, deferred frees may yet empty an extent.
		proven = tx.Journal.Proven
		return tx.failure
	})
	if failure != nil {
		return background.WhenWoken
	}
	_ = l.Measure() // the write that needs room reports a failure
	l.upkeep.Tidied()
	again := l.GiveBack(false, l.scheduler.NewPacer(background.Normal).Step)
	_ = l.CheckpointIf(func(tx *Tx) bool { return tx.Maps.Freed > maps.SpareNodes && tx.Settled() })
	return Get(l, func(tx *Tx) background.Next {
		l.upkeep.tidying = again || proven < tx.Journal.Records
		tx.unmeasured = !l.upkeep.tidying
		return background.AgainIf(l.upkeep.tidying)
	})
}

// SweepNodes blanks the pages of free map nodes, which format 1 and repairs leave written.
func (l *Ledger) SweepNodes() error {
	var last maps.NodeID
	l.Exclusive(func(tx *Tx) {
		if int64(tx.Maps.Last) > tx.Maps.Wanted() {
			last = tx.Maps.Last
		}
	})
	for n, pace := maps.NodeID(1), l.scheduler.NewPacer(background.Normal); n <= last && pace.Step(); {
		err := l.Do(func(tx *Tx) error {
			for end := n + pager.GroupPages; n < end; n++ {
				if err := tx.Admit(); err != nil {
					return err
				}
				if err := tx.Maps.Sweep(n); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	l.upkeep.tidy.Wake()
	return nil
}

// Close follows the scheduler's Stop. It makes all changes durable and gives free space
// back to the host, if it is to be brief only for a moment.
func (l *Ledger) Close(brief bool) error {
	if err := l.Settle(); err != nil {
		return err
	}
	began := time.Now()
	l.GiveBack(true, func() bool { return !brief || time.Since(began) < background.MaxRest })
	if err := l.Finish(); err != nil {
		return err
	}
	l.tx.Pager.Copies.Discard()
	return nil
}
