package dedup

import (
	"errors"
	"runtime"
	"time"
)

// flush makes every write that has completed durable.
func (p *Pool) flush() error {
	p.mu.Lock()
	err := p.writeJournalLocked()
	need := p.journal.records
	p.mu.Unlock()
	if err != nil {
		return err
	}
	return p.syncTo(need)
}

// syncTo makes data and journal durable up to need. Callers that wait for a
// running sync share the next one.
func (p *Pool) syncTo(need position) error {
	p.syncMu.Lock()
	defer p.syncMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	j := p.journal
	if err := p.writeJournalLocked(); err != nil || j.synced >= need {
		return err
	}
	end, claimed, blocks := j.head, j.claimed, p.unsyncedBlocks
	p.space.sealLimbo(j.records)

	p.mu.Unlock()
	// The order is free: recovery checks unsynced records against their data.
	began := time.Now()
	var errData error
	if blocks > 0 {
		j.file.StartSync()
		errData = p.device.Sync()
	}
	err := errors.Join(errData, j.file.Sync())
	p.mu.Lock()

	if err != nil {
		return p.failLocked(err)
	}
	j.synced, j.proven = end, claimed
	p.unsyncedBlocks -= blocks
	p.lastSync = time.Since(began)
	for p.space.leaveLimbo(j.proven, 512) {
		p.mu.Unlock()
		runtime.Gosched()
		p.mu.Lock()
	}
	return nil
}

// backlogLocked is the work that waits for a sync: blocks for recovery to
// check, and runs of freed blocks that take memory.
func (p *Pool) backlogLocked() int64 { return max(p.unsyncedBlocks, int64(len(p.space.freed))) }

// flushIsQuick reports whether a flush will probably cost little more than
// handing it to another thread and back.
func (p *Pool) flushIsQuick() bool {
	if !p.syncMu.TryLock() {
		return false
	}
	defer p.syncMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.lastSync < time.Millisecond && p.unsyncedBlocks <= extentBlocks
}

// settle syncs, and then makes a frame durable that says so. That ends the
// limbo of every block freed so far, and leaves recovery nothing to check.
func (p *Pool) settle() error {
	p.mu.Lock()
	err := p.writeJournalLocked()
	j := p.journal
	records := j.records
	p.mu.Unlock()
	if err == nil {
		err = p.syncTo(records)
	}
	if err != nil {
		return err
	}

	p.mu.Lock()
	if j.proven >= records || p.failure != nil {
		defer p.mu.Unlock()
		return p.failure
	}
	if j.claimed < records {
		if err := j.write(); err != nil {
			defer p.mu.Unlock()
			return p.failLocked(err)
		}
	}
	claim := j.head
	p.mu.Unlock()
	return p.syncTo(claim)
}
