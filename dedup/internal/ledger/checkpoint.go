package ledger

import (
	"errors"
	"slices"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
)

// checkpointDue reports whether replay or the pinned pages have grown
// enough for the background to start a checkpoint.
func (tx *Tx) checkpointDue() bool {
	return tx.Journal.HalfFull() || tx.catalogDue() || tx.Blocks.Work > tx.Limits.CheckpointWork || tx.Pager.Dirty() > tx.Pager.Budget()*5/8
}

// checkpointOverdue reports whether changes must wait for one. Replay then fits the same memory.
func (tx *Tx) checkpointOverdue() bool {
	return tx.Journal.NearlyFull() || tx.Blocks.Work > 2*tx.Limits.CheckpointWork || tx.Pager.Changed() > tx.Pager.Budget()*7/8
}

// Checkpoint takes one, after any that is running.
func (l *Ledger) Checkpoint() error { return l.CheckpointIf(func(*Tx) bool { return true }) }

// CheckpointIf takes a checkpoint if wanted still holds once any running
// one has ended. Changes go on while it writes.
func (l *Ledger) CheckpointIf(wanted func(*Tx) bool) error {
	l.checkpointMu.Lock()
	defer l.checkpointMu.Unlock()
	return l.checkpointIf(wanted, l.files.Commit)
}

// MoveTo takes a checkpoint that names other data, and goes on with that. The
// space must be paused and quiet, and all of it copied.
func (l *Ledger) MoveTo(d *files.Destination) error {
	return l.Host.Switch(d.Capacity(), func() error {
		l.checkpointMu.Lock()
		defer l.checkpointMu.Unlock()
		if err := l.resumeCheckpoint(); err != nil {
			return err
		}
		if err := d.Seal(); err != nil {
			return err
		}
		return l.checkpointIf(func(*Tx) bool { return true }, func(c superblock.Checkpoint) error {
			if err := d.Commit(c); err != nil {
				return l.fail(err) // either data may be the pool's now
			}
			return nil
		})
	})
}

// checkpointIf requires checkpointMu.
func (l *Ledger) checkpointIf(wanted func(*Tx) bool, commit func(superblock.Checkpoint) error) error {
	if err := l.resumeCheckpoint(); err != nil {
		return err
	}
	if !Get(l, wanted) {
		return nil
	}
	l.storeCatalog()
	l.mu.Lock()
	if err := l.tx.failure; err != nil {
		l.mu.Unlock()
		return err
	}
	l.tx.Journal.Seal()
	return l.checkpointUnlocking(l.tx.Journal.Point(), commit)
}

// CheckpointAt saves the metadata as the state at a point of the journal, for a
// user who is alone.
func (l *Ledger) CheckpointAt(at journal.Point) error {
	l.mu.Lock()
	return l.checkpointUnlocking(at, l.files.Commit)
}

func (l *Ledger) checkpointUnlocking(at journal.Point, commit func(superblock.Checkpoint) error) error {
	pages := l.tx.Pager.Freeze(l.files.NextGeneration())
	c := superblock.Checkpoint{
		Unverified: l.tx.Unverified, Replay: at, Nodes: l.tx.Maps.State, Regions: l.tx.Space.State(),
		Blocks: l.tx.Blocks.State(), Catalog: l.tx.Catalog.State(), Scrub: l.tx.Scrub,
	}
	c.Copies, l.tx.Pager.Copies.History = l.tx.Pager.Copies.Head(), at.Previous
	l.tx.Blocks.Work, l.tx.Catalog.Work, l.tx.Maps.Freed = 0, 0, 0
	l.mu.Unlock()
	c.Regions = slices.Clone(c.Regions)
	l.begun = &checkpoint{c, pages}
	return l.completeCheckpoint(commit)
}

// A checkpoint is one that has begun. It cannot be called off, so one that finds no
// room waits for the next attempt, while the journal goes on taking changes.
type checkpoint struct {
	superblock.Checkpoint
	pages *pager.Checkpoint
}

// resumeCheckpoint requires checkpointMu.
func (l *Ledger) resumeCheckpoint() error {
	if failure := Get(l, (*Tx).Failure); failure != nil || l.begun == nil {
		return failure
	}
	return l.completeCheckpoint(l.files.Commit)
}

func (l *Ledger) completeCheckpoint(commit func(superblock.Checkpoint) error) (err error) {
	c, at := l.begun.Checkpoint, l.begun.Replay
	if c.Tables, err = l.begun.pages.Write(); err == nil {
		// A checkpoint vouches for the data of every block in it.
		err = l.syncTo(at.Position)
	}
	if err == nil {
		err = commit(c)
	}
	if err != nil {
		return l.failUnlessFull(err)
	}
	l.begun = nil
	l.mu.Lock()
	l.tx.Journal.Tail = at.Position
	l.tx.Pager.Copies.Release(c.Copies)
	live := l.tx.Space.Live
	l.mu.Unlock()
	if live { // replay may yet need the space
		l.trim()
	}
	return nil
}

// trim gives the host the space of the metadata that the last checkpoint emptied.
func (l *Ledger) trim() {
	err := l.tx.Pager.Trim(pager.Maps, l.tx.Maps.Wanted)
	for _, t := range [...]pager.Table{pager.Entries, pager.Packs, pager.Blocks, pager.Locations, pager.Parity} {
		err = errors.Join(err, l.tx.Pager.Trim(t, func() int64 { return 0 }))
	}
	if err != nil {
		l.log.Warn("could not give the space of unused metadata back to the host", zap.Error(err))
	}
}

// RepairSuperblocks reads both copies from the disk and, if either has a fault,
// writes them again. It returns the faults.
func (l *Ledger) RepairSuperblocks() (faults []error, err error) {
	l.checkpointMu.Lock()
	faults = l.files.VerifySuperblocks()
	l.checkpointMu.Unlock()
	return faults, l.CheckpointIf(func(*Tx) bool { return len(faults) > 0 })
}

// Finish takes a last checkpoint, and leaves data and directory matching only
// each other.
func (l *Ledger) Finish() error {
	if err := l.Checkpoint(); err != nil {
		return err
	}
	return l.files.Confirm()
}
