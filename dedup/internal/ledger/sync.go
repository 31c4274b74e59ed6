package ledger

import (
	"errors"
	"runtime"
	"time"

	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
)

// Flush makes every change so far durable.
func (l *Ledger) Flush() error {
	l.Mu.Lock()
	need := l.Journal.Seal()
	l.Mu.Unlock()
	return l.syncTo(need)
}

// FlushIfQuick is Flush, unless that would probably cost more than handing it
// to another thread and back.
func (l *Ledger) FlushIfQuick() (done bool, err error) {
	if !l.syncMu.TryLock() {
		return false, nil
	}
	defer l.syncMu.Unlock()
	l.Mu.Lock()
	need, quick := l.Journal.Seal(), l.lastSync < time.Millisecond && l.unsynced <= space.ExtentBlocks
	l.Mu.Unlock()
	if !quick {
		return false, nil
	}
	return true, l.sync(need)
}

// syncTo makes data and journal durable up to need. Callers that wait for a
// running sync share the next one.
func (l *Ledger) syncTo(need journal.Position) error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	return l.sync(need)
}

// sync requires syncMu.
func (l *Ledger) sync(need journal.Position) error {
	j := l.Journal
	l.Mu.Lock()
	if err := l.failure; err != nil || j.Synced >= need {
		l.Mu.Unlock()
		return err
	}
	l.Space.SealLimbo(j.Seal())
	end, claimed, blocks, slow := j.Head, j.Claimed, l.unsynced, l.SyncsSlowlyLocked()
	l.Mu.Unlock()

	// The order is free: recovery checks unsynced records against their data.
	began := time.Now()
	err := l.WriteJournal(end)
	if err != nil {
		return err
	}
	if blocks > 0 {
		err = l.syncData(slow)
	}
	if err = errors.Join(err, l.Files.Journal.Sync()); err != nil {
		return l.fail(err)
	}

	l.Mu.Lock()
	j.Synced, j.Proven = end, claimed
	l.unsynced -= blocks
	l.lastSync = time.Since(began)
	// Once a frame says that the records are synced, recovery takes a block that
	// fails to verify for damaged, and does not undo its write.
	end = j.Claim()
	for l.Space.LeaveLimbo(j.Proven, 512) {
		l.Mu.Unlock()
		runtime.Gosched()
		l.Mu.Lock()
	}
	l.Mu.Unlock()
	return l.WriteJournal(end)
}

// syncData sends the journal on its way first. On a slow disk it waits for that,
// so that one flush of the disk's cache serves both files.
func (l *Ledger) syncData(slow bool) error {
	if !slow {
		l.Files.Journal.StartSync()
	} else if err := l.Files.Journal.WriteOut(); err != nil {
		return err
	}
	return l.Files.Device.Sync()
}

// SyncsSlowlyLocked reports whether the last sync took as long as a seek.
func (l *Ledger) SyncsSlowlyLocked() bool { return l.lastSync >= l.limits.SlowSync }

// backlogLocked is the work that waits for a sync: blocks for recovery to
// check, and runs of freed blocks that take memory.
func (l *Ledger) backlogLocked() int64 { return max(l.unsynced, l.Space.Freed()) }

// SyncDueLocked reports whether the background should begin a sync.
func (l *Ledger) SyncDueLocked() bool { return l.backlogLocked() >= l.limits.SyncBlocks }

// SettledLocked reports whether Settle has nothing to do.
func (l *Ledger) SettledLocked() bool { return l.Journal.Proven >= l.Journal.Records }

// Settle syncs, and then makes the frame durable that says so. That ends the
// limbo of every block freed so far, and leaves recovery nothing to check.
func (l *Ledger) Settle() error {
	l.Mu.Lock()
	records := l.Journal.Seal()
	l.Mu.Unlock()
	if err := l.syncTo(records); err != nil {
		return err
	}
	l.Mu.Lock()
	claim, proven := l.Journal.Head, l.Journal.Proven >= records
	l.Mu.Unlock()
	if proven {
		return nil
	}
	return l.syncTo(claim)
}
