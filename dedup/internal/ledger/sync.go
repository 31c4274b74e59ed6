package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/journal"
)

func (tx *Tx) sealJournal() journal.Position { return tx.Journal.Seal() }

// Flush makes every change so far durable in its own place, and in the journal's spare.
// Commit is quicker.
func (l *Ledger) Flush() error { return l.syncTo(Get(l, (*Tx).sealJournal)) }

// syncTo makes data and journal durable up to need. Callers that wait for a
// running sync share the next one.
func (l *Ledger) syncTo(need journal.Position) error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	tx, j := &l.tx, l.tx.Journal
	l.mu.Lock()
	if err := tx.failure; err != nil || j.Synced >= need {
		l.mu.Unlock()
		return err
	}
	tx.Space.SealDeferred(j.Seal())
	end, claimed, blocks, slow := j.Head, j.Claimed, tx.unsynced, tx.syncsSlowly()
	direct, logged := tx.direct, l.Intents.Begin()
	committing := j.Committed > j.Synced
	l.mu.Unlock()

	// The order is free: recovery checks unsynced records against their data.
	if err := l.WriteJournal(end); err != nil {
		return err
	}
	// A disk that has all these writes at once makes one sweep for them.
	if err := j.StartSpare(); err != nil {
		return l.fail(err)
	}
	if err := logged.WriteBack(l.writeBack); err != nil {
		return l.failUnlessFull(err)
	}
	began := time.Now()
	var err error
	if blocks > 0 {
		// Commits would change the journal's last page again, and so double its seeks.
		if !committing {
			err = sendAhead(l.files.Journal, slow)
		}
		err = cmp.Or(err, l.syncData())
	}
	if err = errors.Join(err, l.files.Journal.Sync()); err != nil {
		return l.fail(err)
	}
	took := time.Since(began)
	if err := l.syncSpare(end); err != nil {
		return l.fail(err)
	}
	l.Intents.Release(logged)

	l.mu.Lock()
	j.Synced, j.Proven = end, claimed
	tx.noteCommit(end, direct)
	tx.unsynced -= blocks
	tx.lastSync = took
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

// syncSpare saves the note's seek if a commit has passed it: the intent log then says as
// much, and another sync follows.
func (l *Ledger) syncSpare(synced journal.Position) error {
	j := l.tx.Journal
	if err := j.SyncSpare(); err != nil || Get(l, func(*Tx) bool { return min(j.Committed, j.Records) > synced }) {
		return err
	}
	return j.Note(synced)
}

func (l *Ledger) writeBack(ops []diskio.Op) error {
	l.Meter.Add(core.Counters{DiskWrites: int64(len(ops))})
	if err := l.files.WriteBack(ops); err != nil {
		return fmt.Errorf("%w: %w", core.ErrDataWrite, err)
	}
	return nil
}

// sendAhead sends a file on its way before the data is synced. On a slow disk it waits
// for that, so that one flush of the disk's cache serves both.
func sendAhead(file diskio.File, slow bool) error {
	if slow {
		return file.WriteOut()
	}
	file.StartSync()
	return nil
}

// syncData runs one at a time. The kernel reports a lost write to one caller only, so a
// sync beside that one would report a false success.
func (l *Ledger) syncData() error {
	l.dataMu.Lock()
	defer l.dataMu.Unlock()
	if l.dataFailure == nil {
		l.dataFailure = l.files.Device.Sync()
	}
	return l.dataFailure
}

// syncsSlowly reports whether the last sync took as long as a seek.
func (tx *Tx) syncsSlowly() bool { return tx.lastSync >= tx.Limits.SlowSync }

// backlog is the work that waits for a sync: blocks for recovery to check, and runs
// of freed blocks that take memory.
func (tx *Tx) backlog() int64 { return max(tx.unsynced, tx.Space.Freed()) }

func (l *Ledger) syncDue(tx *Tx) bool {
	return tx.backlog() >= tx.Limits.SyncBlocks || l.Intents.HalfFull()
}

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
