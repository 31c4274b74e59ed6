package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// Shared runs read beside other such transactions. Getting a page changes the pager,
// so it may use only the methods that say that they are for a shared lock.
func (l *Ledger) Shared(read func(*Tx)) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	read(&l.tx)
}

// Exclusive runs work once. It is for an event loop, which hands any obstacle to
// another goroutine, and for what can meet none.
func (l *Ledger) Exclusive(work func(*Tx)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	work(&l.tx)
}

// Get is Exclusive for one value.
func Get[T any](l *Ledger, read func(*Tx) T) T {
	l.mu.Lock()
	defer l.mu.Unlock()
	return read(&l.tx)
}

// Do runs attempt until no page, checkpoint or sync stands in its way.
func (l *Ledger) Do(attempt func(*Tx) error) error {
	for {
		err := l.tx.Pager.Do(func() error { return attempt(&l.tx) })
		switch {
		case errors.Is(err, errCheckpoint):
			err = l.awaitCheckpoint()
		case errors.Is(err, errCatalog):
			err = l.CheckpointIf((*Tx).catalogDue)
		case errors.Is(err, errSync):
			err = l.Flush()
		case errors.Is(err, errRoom):
			err = l.findRoom()
		case errors.Is(err, errMeasure):
			l.measureAgain()
			continue
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// awaitCheckpoint does not wait for the end of one that is running, since that may free the pages that matter sooner.
func (l *Ledger) awaitCheckpoint() error {
	if !l.checkpointMu.TryLock() {
		if l.scheduler.Rest(checkpointPoll) {
			return nil
		}
		l.checkpointMu.Lock()
	}
	defer l.checkpointMu.Unlock()
	return l.checkpointIf((*Tx).checkpointOverdue, l.files.Commit)
}

const checkpointPoll = 2 * time.Millisecond

// Preload comes before several calls of Do that lack pages, and reads those at once. The
// probe asks for them, and changes nothing.
func (l *Ledger) Preload(probe func(*Tx)) {
	if l.tx.Limits.Preload {
		l.tx.Pager.Preload(func() { probe(&l.tx) })
	}
}

// Update is Do for changes, which then survive the death of the process.
func (l *Ledger) Update(change func(*Tx) error) error {
	var end journal.Position
	err := l.Do(func(tx *Tx) error {
		err := change(tx)
		end = l.Seal(tx)
		return err
	})
	return cmp.Or(err, l.WriteJournal(end))
}

// UpdateEach is Update for n changes, a few in each hold of the lock.
func (l *Ledger) UpdateEach(n int, change func(tx *Tx, i int) error) error {
	const together = 32
	for i := 0; i < n; {
		err := l.Update(func(tx *Tx) error {
			for end := min(i+together, n); i < end; i++ {
				if err := change(tx, i); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// UpdateDurably is Update for a change that must survive a power cut.
func (l *Ledger) UpdateDurably(change func(*Tx) error) error {
	if err := l.scheduler.Enter(); err != nil {
		return err
	}
	defer l.scheduler.Leave()
	// Recovery can undo any unsynced write and keep what follows it. Publishing or
	// growing a volume must not outlive the writes that prepared for it.
	if err := l.Commit(); err != nil {
		return err
	}
	if err := l.Update(change); err != nil {
		return err
	}
	return l.Commit()
}

// Alone returns the metadata without the lock, for recovery, a check or a test that
// is the ledger's only user.
func (l *Ledger) Alone() *Tx { return &l.tx }

// InTransaction reports whether anybody holds the lock. It is for assertions.
func (l *Ledger) InTransaction() bool {
	if !l.mu.TryLock() {
		return true
	}
	l.mu.Unlock()
	return false
}

// findRoom fails unless the journal can be expected to take another record. One that
// it could not would have taken effect, though its caller got an error.
func (l *Ledger) findRoom() error {
	if err := l.WriteJournal(Get(l, func(tx *Tx) journal.Position { return tx.Journal.Head })); err != nil {
		return err
	}
	if l.files.Ballast.Refill(); l.files.Ballast.Spent() {
		return fmt.Errorf("%w: the host's filesystem has no room for its journal; make room there", core.ErrNoSpace)
	}
	return nil
}

// WriteJournal lets the changes up to a result of Seal survive the death of the process.
func (l *Ledger) WriteJournal(end journal.Position) error {
	if err := l.tx.Journal.Write(end); err != nil {
		return l.failUnlessFull(err)
	}
	return nil
}

// TryWriteJournal is WriteJournal for an event loop; see Journal.TryWrite.
func (l *Ledger) TryWriteJournal(end journal.Position) (done bool, err error) {
	if done, err = l.tx.Journal.TryWrite(end); err != nil {
		err = l.failUnlessFull(err)
	}
	return done, err
}
