package ledger

import (
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
)

// Tx is the metadata, for the length of one transaction. It must not be kept.
type Tx struct {
	Journal *journal.Journal
	Pager   *pager.Pager
	Space   *space.Space
	Blocks  *blocks.Table
	Maps    *maps.Store
	Catalog *catalog.Catalog
	Ballast *files.Ballast
	Limits  Limits

	// These are as in superblock.Checkpoint.
	Unverified bool
	Scrub      superblock.Scrub
	// Replayed says that Recover changed something.
	Replayed bool

	failure  error
	unsynced int64 // blocks
	// direct counts the blocks ever written past the intent log, and directCommitted those that are durable.
	direct, directCommitted int64
	lastSync, lastCommit    time.Duration
	// unmeasured says that the pool has been idle, when nothing watches the host's room.
	unmeasured bool
}

// Failure returns why the pool takes no changes, or nil.
func (tx *Tx) Failure() error { return tx.failure }

// The obstacles that keep a record within every limit.
const (
	errCheckpoint = core.Obstacle("a checkpoint")
	errSync       = core.Obstacle("a sync")
	errRoom       = core.Obstacle("room for the journal")
)

// Admit reports whether one more change fits them.
func (tx *Tx) Admit() error {
	switch {
	case tx.failure != nil:
		return tx.failure
	case tx.Journal.Stalled() || tx.Ballast.Spent():
		return errRoom
	case tx.checkpointOverdue():
		return errCheckpoint
	case tx.backlog() > 4*tx.Limits.SyncBlocks:
		return errSync
	}
	return nil
}

// Commit applies a record and adds it to the journal, or changes nothing.
// The change outlives the process only once the journal is written.
func (tx *Tx) Commit(r *journal.Record) error {
	if err := tx.Admit(); err != nil {
		return err
	}
	if err := tx.apply(r); err != nil {
		return err
	}
	if blocks.ClaimsData(r) {
		if tx.unsynced++; r.LogPage == 0 {
			tx.direct++
		}
	}
	tx.Journal.Add(r)
	return nil
}

// Resolve returns the block that a volume has at b, or the zero value for a hole.
func (tx *Tx) Resolve(v *catalog.Volume, b core.LBN) (blocks.Block, error) {
	e, err := tx.Maps.Lookup(v.Root, b)
	if e == maps.Absent {
		e, err = tx.lookUpBacking(v, b)
	}
	if err != nil || e == 0 {
		return blocks.Block{}, err
	}
	if e == maps.Lost {
		return blocks.Block{}, fmt.Errorf("it was %w, and has been given up; write or discard the range to clear the error", core.ErrDamaged)
	}
	block, err := tx.Blocks.Get(e.Block())
	if err == nil && block.ID == 0 {
		err = blocks.ErrFree(e.Block())
	}
	return block, err
}

// Probe looks at the place of l in a volume. It also returns the block that a write
// there would free, or zero.
func (tx *Tx) Probe(v *catalog.Volume, l core.LBN) (target maps.Target, frees core.BlockID, err error) {
	if target, err = tx.Maps.Probe(v.Root, l); err != nil || !target.Owned || target.Old.Block() == 0 {
		return target, 0, err
	}
	e, err := tx.Blocks.Entry(target.Old.Block())
	if e.Refs == 1 {
		frees = target.Old.Block()
	}
	return target, frees, err
}

// Store maps l to new content, which has no ID yet.
func (tx *Tx) Store(v *catalog.Volume, l core.LBN, b blocks.Block) error { return tx.store(v, l, b, 0) }

// StoreLogged is Tx.Store for content that is in the intent log, and not at its location yet.
func (l *Ledger) StoreLogged(tx *Tx, v *catalog.Volume, at core.LBN, b blocks.Block, content *intentlog.Block) error {
	err := tx.store(v, at, b, l.Intents.Page(content))
	if err == nil {
		l.Intents.Assign(content, b.Location.PBN())
	}
	return err
}

func (tx *Tx) store(v *catalog.Volume, l core.LBN, b blocks.Block, page core.LogPage) error {
	// Taking the ID of the block that it frees leaves the map as it is, and keeps
	// a volume's entries in its own order however it is overwritten.
	_, id, err := tx.Probe(v, l)
	if err == nil && id == 0 {
		id, err = tx.Blocks.FreeID()
	}
	if err != nil {
		return err
	}
	return tx.Commit(&journal.Record{
		Kind: journal.Store, Volume: v.ID, LBN: l, Block: id, Location: b.Location, Fingerprint: b.Fingerprint, Flags: uint16(b.Flags), LogPage: page,
	})
}

// Unmap makes holes of a result of Maps.NextStep, or of one block that is none.
func (tx *Tx) Unmap(v *catalog.Volume, step core.Span) error {
	return tx.Commit(&journal.Record{Kind: journal.Unmap, Volume: v.ID, LBN: step.Lo, Count: step.Hi - step.Lo})
}

// Current reports whether a block still has the content and the place that b says.
func (tx *Tx) Current(b blocks.Block) (now blocks.Block, same bool, err error) {
	now, err = tx.Blocks.Get(b.ID)
	return now, err == nil && now.Location == b.Location && now.Fingerprint == b.Fingerprint, err
}

// Mark sets or clears flags of a block, unless it is no longer what the caller saw.
// It reports whether it still was.
func (tx *Tx) Mark(b blocks.Block, flags blocks.Flags, on bool) (same bool, err error) {
	now, same, err := tx.Current(b)
	if !same {
		return false, err
	}
	want := now
	if want.Flags &^= flags; on {
		want.Flags |= flags
	}
	if want == now {
		return true, nil
	}
	return true, tx.SetBlock(want)
}

// SetBlock commits a block's flags and location.
func (tx *Tx) SetBlock(b blocks.Block) error {
	return tx.Commit(&journal.Record{
		Kind: journal.SetBlock, Block: b.ID, Location: b.Location, Fingerprint: b.Fingerprint, Flags: uint16(b.Flags),
	})
}

// EachStored visits the blocks from an ID on, under the lock, but for those whose pages
// are damaged. Soon after visit says false, it returns where to go on; at the end, zero.
func (l *Ledger) EachStored(job *background.Job, from core.BlockID, visit func(blocks.Block) (more bool)) (next core.BlockID, err error) {
	return l.EachStoredBefore(job, from, 1<<core.NumberBits, visit)
}

// EachStoredBefore is EachStored with an earlier end.
func (l *Ledger) EachStoredBefore(job *background.Job, from, before core.BlockID, visit func(blocks.Block) (more bool)) (next core.BlockID, err error) {
	more := true
	for next = from; next != 0 && more && err == nil; {
		err = l.Do(func(tx *Tx) error {
			for end := min(next+blocks.PerPage, before); next < end; next++ {
				b, err := tx.Blocks.Get(next)
				if core.IsObstacle(err) {
					return err
				}
				if b.ID != 0 {
					more = visit(b) && more
				}
			}
			if next >= min(before, tx.Blocks.End()) {
				next = 0
			}
			return nil
		})
		if err == nil && next/blocks.PerPage%256 == 255 {
			err = job.Proceed()
		}
	}
	return next, err
}
