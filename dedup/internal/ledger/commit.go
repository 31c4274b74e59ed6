package ledger

import (
	"cmp"
	"errors"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
)

// Commit makes every change so far durable, as a guest's flush must. It syncs the intent
// log alone, unless blocks have been written past that. Callers that wait for a running
// commit share the next one.
func (l *Ledger) Commit() error {
	need := Get(l, (*Tx).sealJournal)
	l.commitMu.Lock()
	done, err := l.commit(need)
	l.commitMu.Unlock()
	if done {
		return err
	}
	return l.syncTo(need)
}

// CommitIfQuick is Commit, unless that would probably cost more than handing it
// to another thread and back.
func (l *Ledger) CommitIfQuick() (done bool, err error) {
	if !l.commitMu.TryLock() {
		return false, nil
	}
	defer l.commitMu.Unlock()
	tx := &l.tx
	l.mu.Lock()
	quick, direct, need := tx.lastCommit < tx.Limits.QuickSync, tx.direct-tx.directCommitted, tx.Journal.Seal()
	l.mu.Unlock()
	if !quick || direct > space.ExtentBlocks || direct > 0 && l.syncRuns() {
		return false, nil
	}
	return l.commit(need)
}

func (l *Ledger) syncRuns() bool {
	if !l.syncMu.TryLock() {
		return true
	}
	l.syncMu.Unlock()
	return false
}

// commit requires commitMu. It is not done if the intent log cannot take the frames.
func (l *Ledger) commit(need journal.Position) (done bool, err error) {
	tx, j := &l.tx, l.tx.Journal
	l.mu.Lock()
	if err := tx.failure; err != nil || j.Committed >= need {
		l.mu.Unlock()
		return true, err
	}
	j.Seal()
	from, end, direct := j.Committed, j.Head, tx.direct
	bypassed, slow := direct > tx.directCommitted, tx.syncsSlowly()
	l.mu.Unlock()

	began := time.Now()
	if err := l.WriteJournal(end); err != nil {
		return true, err
	}
	if !l.Intents.AppendFrames(func(b []byte) []byte { return j.AppendWritten(b, from, end) }) {
		return false, nil
	}
	if bypassed {
		err = cmp.Or(sendAhead(l.files.Intents, slow), l.syncData())
	}
	if err = errors.Join(err, l.files.Intents.Sync()); err != nil {
		return true, l.fail(err)
	}

	l.mu.Lock()
	tx.noteCommit(end, direct)
	tx.lastCommit = time.Since(began)
	end = j.Claim() // as after a sync
	l.mu.Unlock()
	return true, l.WriteJournal(end)
}

// noteCommit takes what a commit or a sync began with. They may end in either order.
func (tx *Tx) noteCommit(end journal.Position, direct int64) {
	tx.Journal.Committed, tx.directCommitted = max(tx.Journal.Committed, end), max(tx.directCommitted, direct)
}

// MayLog reports whether a new block may go to the intent log. Its write completes before
// it is in the data, so that must not then lack room. Its only error is an obstacle.
func (l *Ledger) MayLog(tx *Tx) (bool, error) {
	if tx.unmeasured && l.Intents.Bytes() > 0 {
		return false, errMeasure
	}
	return tx.Ballast.Whole() && tx.Space.HostHasRoom(2*l.Intents.Bytes()/core.BlockSize), nil
}

const errMeasure = core.Obstacle("a measure of the host's room")

// measureAgain follows errMeasure.
func (l *Ledger) measureAgain() {
	_ = l.Measure() // the last figure stands
	l.Exclusive(func(tx *Tx) { tx.unmeasured = false })
}
