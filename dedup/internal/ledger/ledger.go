// Package ledger joins the parts of a pool's metadata to its journal: it makes
// changes, makes them durable, and recovers them.
//
// # Write order
//
//  1. Data goes to a free block, never over a live one.
//     A small write that is likely to be flushed goes to the intent log for now.
//  2. Once it is written, a record changes the metadata in memory and is
//     written to the journal. Only then does the request complete.
//  3. A commit makes the intent log durable, with a copy of the latest frames.
//  4. A sync writes back the logged blocks, and makes data, journal and the
//     journal's spare durable. After either, the next frame says so.
//  5. A checkpoint writes changed metadata pages beside their old versions,
//     then switches to them in the superblock.
//
// # Transactions
//
// One private lock guards all parts, which are reached only through the [Tx] that a
// transaction is given. Nobody waits for the disk within one. Code that would have to
// returns a [core.Obstacle], and [Ledger.Do] removes that and tries again. The order of
// the locks is checkpointMu, commitMu or syncMu, dataMu, mu.
package ledger

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/lock"
)

// Limits bound memory and the time to recover.
type Limits struct {
	Pages           int           // of metadata in memory
	IndexBytes      int64         // for the index and the regions
	EagerIndexPages uint64        // of the block table, which are indexed before the pool is served
	CopyFrom        uint64        // pages of entries, from which a pool keeps copies for replay
	Preload         bool          // read metadata with several goroutines
	CheckpointWork  int64         // references changed before a checkpoint is due
	SyncBlocks      int64         // blocks written before a sync is due
	IntentBytes     int64         // for blocks that wait for write-back; zero leaves the intent log unused
	QuickSync       time.Duration // below which a sync costs less than a change of threads
	SlowSync        time.Duration // from which a sync has probably had to seek
	SlowWrite       time.Duration // see intentlog.Log

	RecentVolumeBytes int64 // of the catalog, that a checkpoint may leave in the superblock
}

// Ledger is the metadata of an open pool. It is safe for concurrent use once it is started.
type Ledger struct {
	Host    *space.Host
	Intents *intentlog.Log
	// Meter counts what is no volume's.
	Meter core.Meter
	// Renaming, if set, comes before Recover gives a block another ID than the journal says.
	Renaming func(core.BlockID)

	files     *files.Files
	scheduler *background.Scheduler
	log       core.Log
	upkeep    upkeep
	mended    mended
	mending   *background.Task

	checkpointMu sync.Mutex
	begun        *checkpoint // requires checkpointMu; nil once it is durable
	syncMu       sync.Mutex
	commitMu     sync.Mutex
	dataMu       sync.Mutex
	dataFailure  error // of a sync of the data; requires dataMu

	mu lock.RWMutex
	tx Tx
}

// Load returns the ledger as the last checkpoint has it, for one user until Start.
// It takes over f.
func Load(f *files.Files, limits Limits, scheduler *background.Scheduler, log core.Log) (*Ledger, error) {
	s := f.Super
	l := &Ledger{files: f, scheduler: scheduler, log: log, tx: Tx{Limits: limits, Ballast: &f.Ballast, Unverified: s.Unverified, Scrub: s.Scrub}}
	tx := &l.tx
	var err error
	if tx.Pager, err = pager.New(&l.mu, f.Tables, s.Tables, s.Seed(), limits.Pages); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if l.Intents, err = intentlog.New(f.Intents, intentlog.SizeFor(s.JournalSize), min(limits.IntentBytes, f.WriteBackLimit())); err != nil {
		tx.Pager.Free()
		return nil, errors.Join(err, f.Close())
	}
	l.Intents.Writes.Limit = limits.SlowWrite
	tx.Pager.Alone = true
	tx.Pager.Rebuilt = l.NoteMended
	tx.Pager.Copies = pager.NewCopies(tx.Pager, f.Copies, s.Copies)
	tx.Pager.Copies.MinPages, tx.Pager.Copies.History = limits.CopyFrom, s.Replay.Previous
	tx.Journal = journal.New(f.Journal, s.JournalSize, s.Seed(), s.Replay)
	tx.Journal.SetSpare(f.Spare)
	tx.Space = space.New(tx.Pager, s.Regions, s.Capacity)
	l.Host = space.NewHost(&l.mu, tx.Space, f.Device)
	tx.Blocks = blocks.New(tx.Pager, tx.Space, s.Blocks)
	// An upgrade has no hints, and guests are waiting. To index part of the pool first is not worth that.
	if f.Upgraded && tx.Blocks.Count() > int64(limits.EagerIndexPages*blocks.PerPage) {
		tx.Limits.EagerIndexPages = 0
	}
	tx.Maps = maps.New(tx.Pager, tx.Blocks, s.Nodes)
	tx.Pager.ReserveWritten()
	if err := l.loadCatalog(); err != nil {
		return nil, errors.Join(err, l.Release())
	}
	return l, nil
}

// Release frees memory and files without writing anything. Later changes fail.
func (l *Ledger) Release() error {
	l.Exclusive(func(tx *Tx) {
		if tx.failure = core.ErrClosed; tx.Blocks.Index != nil {
			tx.Blocks.Index.Free()
		}
		tx.Pager.Free()
		l.Intents.Free()
	})
	return l.files.Close()
}

// fail turns the pool read-only for good. After a failed sync the kernel may
// have dropped the data, and a second sync would report a false success.
func (l *Ledger) fail(cause error) (failure error) {
	var first bool
	l.Exclusive(func(tx *Tx) {
		if first = tx.failure == nil; first {
			tx.failure = fmt.Errorf("pool is %w after a failure: %w", core.ErrReadOnly, cause)
		}
		failure = tx.failure
	})
	if first {
		l.log.Failure("pool is now read-only; fix the cause, then restart the daemon", cause)
	}
	return failure
}

// failUnlessFull is fail, except for a write that found no room and can be
// repeated. The error of a sync never matches ErrNoSpace.
func (l *Ledger) failUnlessFull(cause error) error {
	if errors.Is(cause, core.ErrNoSpace) {
		return cause
	}
	return l.fail(cause)
}

// Measure takes note of the room that the host has now.
func (l *Ledger) Measure() error {
	l.files.Ballast.Refill()
	return l.Host.Measure()
}
