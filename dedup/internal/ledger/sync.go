package ledger

import (
	"errors"
	"runtime"
	"time"

	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
)

func (tx *Tx) sealJournal() journal.Position { return tx.Journal.Seal() }

// Flush makes every change so far durable.
func (l *Ledger) Flush() error { return l.syncTo(Get(l, (*Tx).sealJournal)) }

// FlushIfQuick is Flush, unless that would probably cost more than handing it
// to another thread and back.
func (l *Ledger) FlushIfQuick() (done bool, err error) {
	if !l.syncMu.TryLock() {
		return false, nil
	}
	defer l.syncMu.Unlock()
	tx := &l.tx
	l.mu.Lock()
	quick := tx.lastSync < tx.Limits.QuickSync && tx.unsynced <= space.ExtentBlocks
	need := tx.Journal.Seal()
	l.mu.Unlock()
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
	tx, j := &l.tx, l.tx.Journal
	l.mu.Lock()
	if err := tx.failure; err != nil || j.Synced >= need {
		l.mu.Unlock()
		return err
	}
	tx.Space.SealDeferred(j.Seal())
	end, claimed, blocks, slow := j.Head, j.Claimed, tx.unsynced, tx.syncsSlowly()
	l.mu.Unlock()

	// The order is free: recovery checks unsynced records against their data.
	began := time.Now()
	err := l.WriteJournal(end)
	if err != nil {
		return err
	}
	if blocks > 0 {
		err = l.syncData(slow)
	}
	if err = errors.Join(err, l.files.Journal.Sync()); err != nil {
		return l.fail(err)
	}

	l.mu.Lock()
	j.Synced, j.Proven = end, claimed
	tx.unsynced -= blocks
	tx.lastSync = time.Since(began)
	// Once a frame says that the records are synced, recovery takes a block that
	// fails to verify for damaged, and does not undo its write.
	end = j.Claim()
	for tx.Space.FreeDeferred(j.Proven, 512) {
		l.mu.Unlock()
		runtime.Gosched()
		l.mu.Lock()
	}
	l.mu.Unlock()
	return l.WriteJournal(end)
}

// syncData sends the journal on its way first. On a slow disk it waits for that,
// so that one flush of the disk's cache serves both files.
func (l *Ledger) syncData(slow bool) error {
	if !slow {
		l.files.Journal.StartSync()
	} else if err := l.files.Journal.WriteOut(); err != nil {
		return err
	}
	return l.files.Device.Sync()
}

// syncsSlowly reports whether the last sync took as long as a seek.
func (tx *Tx) syncsSlowly() bool { return tx.lastSync >= tx.Limits.SlowSync }

// backlog is the work that waits for a sync: blocks for recovery to check, and runs
// of freed blocks that take memory.
func (tx *Tx) backlog() int64 { return max(tx.unsynced, tx.Space.Freed()) }

// Settled reports whether Settle has nothing to do.
func (tx *Tx) Settled() bool { return tx.Journal.Proven >= tx.Journal.Records }

// Settle syncs, and then makes the frame durable that says so. Every block freed so
// far can then be reused, and recovery has nothing to check.
func (l *Ledger) Settle() error {
	records := Get(l, (*Tx).sealJournal)
	if err := l.syncTo(records); err != nil {
		return err
	}
	marks := Get(l, func(tx *Tx) journal.Marks { return tx.Journal.Marks })
	if marks.Proven >= records {
		return nil
	}
	return l.syncTo(marks.Head)
}
