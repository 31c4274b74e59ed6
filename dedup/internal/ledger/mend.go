package ledger

import (
	"errors"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

const (
	// maxFaults bounds those that Mended returns.
	maxFaults = 1000
	// protectSteps are left to one checkpoint, which reads up to 32 MiB for them.
	protectSteps = 64
)

// mender keeps the metadata able to lose a page.
type mender struct {
	mu     sync.Mutex
	count  int64
	faults []error

	task *background.Task
	// These belong to the task.
	progress pager.Progress
	stalled  bool // and that has been logged
}

// NoteMended logs and counts damage to metadata that has lost nothing. The caller lacks the lock.
func (l *Ledger) NoteMended(fault error) {
	l.log.Warn("mended damaged metadata without loss; look at the disk's health", zap.Error(fault))
	m := &l.mender
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.count++; len(m.faults) < maxFaults {
		m.faults = append(m.faults, fault)
	}
}

// Mended returns the number of calls to NoteMended, and the first faults.
func (l *Ledger) Mended() (count int64, faults []error) {
	m := &l.mender
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.count, m.faults
}

// VerifyPages returns the bad ones among pager.VerifyPages of a table, and of their parity. It waits for the disk.
func (l *Ledger) VerifyPages(t pager.Table, first uint64) ([]pager.BadPage, error) {
	badPages, err := l.tx.Pager.Verify(t, first)
	return append(badPages, l.tx.Pager.VerifyParity(t, first)...), err
}

// NoteRepaired follows RepairPage, without the lock.
func (l *Ledger) NoteRepaired(bad pager.BadPage) {
	l.tx.Pager.Report(bad)
	l.mender.task.Wake() // its stripe may have been left unprotected
}

func (l *Ledger) beginMending() {
	m := &l.mender
	m.task = l.scheduler.Add("mend", Tick, l.mend)
	l.Exclusive(func(tx *Tx) {
		if tx.Pager.Rewritten = m.task.Wake; tx.Pager.Mending() || tx.Pager.Unprotected() {
			m.task.Wake()
		}
	})
}

// mend writes the pages that were rebuilt, and makes the parity and copies that are missing.
func (l *Ledger) mend() background.Next {
	m, steps := &l.mender, 0
	var err error
	for more := Get(l, func(tx *Tx) bool { return tx.Pager.Unprotected() }); more && steps < protectSteps; {
		if err = l.checkUpgradeRoom(); err == nil {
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
	err = errors.Join(err, l.CheckpointIf(func(tx *Tx) bool { return steps > 0 || tx.Pager.Mending() }))
	switch {
	case err == nil && steps == protectSteps:
		return 0
	case err == nil:
		m.progress, m.stalled = pager.Progress{}, false
		return background.WhenWoken
	case errors.Is(err, core.ErrReadOnly):
		return background.Never
	case !m.stalled:
		m.stalled = true
		l.log.Failure("part of the metadata is not yet protected against a bad sector", err)
	}
	return background.Next(upgradeRetry)
}
