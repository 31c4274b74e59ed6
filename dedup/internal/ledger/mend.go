package ledger

import (
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

const (
	// maxFaults bounds those that TakeMended returns.
	maxFaults = 1000
	// protectSteps are left to one checkpoint, which reads up to 32 MiB for them.
	protectSteps = 64
)

// mended is the first faults that have lost nothing.
type mended struct {
	mu     sync.Mutex
	faults []error
}

// NoteMended logs and counts damage to metadata that has lost nothing. The caller lacks the lock.
func (l *Ledger) NoteMended(fault error) {
	l.log.Warn("mended damaged metadata without loss; look at the disk's health", zap.Error(fault))
	l.Meter.Add(core.Counters{MetadataMended: 1})
	m := &l.mended
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.faults) < maxFaults {
		m.faults = append(m.faults, fault)
	}
}

// TakeMended returns what NoteMended was given since the last call.
func (l *Ledger) TakeMended() (faults []error) {
	m := &l.mended
	m.mu.Lock()
	defer m.mu.Unlock()
	faults, m.faults = m.faults, nil
	return faults
}

// VerifyPages returns the bad ones among pager.VerifyPages of a table, and of their parity. It waits for the disk.
func (l *Ledger) VerifyPages(t pager.Table, first uint64) ([]pager.BadPage, error) {
	badPages, err := l.tx.Pager.Verify(t, first)
	return append(badPages, l.tx.Pager.VerifyParity(t, first)...), err
}

// NoteRepaired follows RepairPage, without the lock.
func (l *Ledger) NoteRepaired(bad pager.BadPage) {
	l.tx.Pager.Report(bad)
	l.mending.Wake() // its stripe may have been left unprotected
}

// A mender keeps the metadata able to lose a page.
type mender struct {
	ledger   *Ledger
	progress pager.Progress
	stall    stall
}

func (l *Ledger) beginMending() {
	l.mending = l.scheduler.Add("mend", Tick, (&mender{ledger: l}).run)
	l.Exclusive(func(tx *Tx) {
		if tx.Pager.Rewritten = l.mending.Wake; tx.Pager.Mending() || tx.Pager.Unprotected() {
			l.mending.Wake()
		}
	})
}

// run writes the pages that were rebuilt, and makes the parity and copies that are missing.
func (m *mender) run() background.Next {
	l, steps := m.ledger, 0
	var err error
	for more := Get(l, func(tx *Tx) bool { return tx.Pager.Unprotected() }); more && steps < protectSteps; {
		if err = checkUpgradeRoom(l.files); err == nil {
			err = l.Do(func(tx *Tx) (err error) {
				if err = tx.Admit(); err == nil {
					more, err = tx.Pager.Protect(&m.progress)
				}
				return err
			})
		}
		if more = more && err == nil; more {
			steps++
		}
	}
	switch err = errors.Join(err, l.CheckpointIf(func(tx *Tx) bool { return steps > 0 || tx.Pager.Mending() })); {
	case err != nil:
		return m.stall.retry(l.log, "part of the metadata is not yet protected against a bad sector", err)
	case steps == protectSteps:
		return 0
	}
	*m = mender{ledger: l}
	return background.WhenWoken
}

// A stall is a task that waits for room, or for a repair.
type stall struct{ logged bool }

// retry logs the first failure, and returns when to try again.
func (s *stall) retry(log core.Log, message string, err error) background.Next {
	if errors.Is(err, core.ErrReadOnly) {
		return background.Never
	}
	if !s.logged {
		s.logged = true
		log.Failure(message, err)
	}
	return background.Next(time.Minute)
}
