// Package ledger joins the parts of a pool's metadata to its journal: it makes
// changes, makes them durable, and recovers them.
//
// # Write order
//
//  1. Data goes to a free block, never over a live one.
//  2. Once it is written, a record changes the metadata in memory and is
//     written to the journal. Only then does the request complete.
//  3. A sync makes data and journal durable. The next frame says so.
//  4. A checkpoint writes changed metadata pages beside their old versions,
//     then switches to them in the superblock.
//
// # Locks
//
// Ledger.Mu guards all parts, and nobody waits for the disk while holding it.
// Code that would have to returns a [core.Obstacle]; [Ledger.Do] removes that
// and tries again. Methods whose names end in Locked require Mu, and the others
// take it. The order is checkpointMu, syncMu, Mu. Getting a page changes the
// pager, so Mu's readers may only glance at pages.
package ledger

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/fingerprint"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/internal/base/lock"
	"vhost-dedup/internal/base/offheap"
)

// Limits bound memory and the time to recover.
type Limits struct {
	Pages          int           // of metadata in memory
	CheckpointWork int64         // references changed before a checkpoint is due
	SyncBlocks     int64         // blocks written before a sync is due
	SlowSync       time.Duration // from which a sync has probably had to seek
}

// Ledger is the metadata of an open pool.
type Ledger struct {
	Files *files.Files
	Host  *space.Host
	// Hash replaces the fingerprint function in tests of collisions.
	Hash func([]byte) core.Fingerprint
	// Failed is called, without Mu, when the pool turns read-only.
	Failed func(cause error)

	limits        Limits
	log           *zap.Logger
	key           fingerprint.Key
	scratchMemory []byte
	scratch       chan []byte
	checkpointMu  sync.Mutex
	begun         *checkpoint // requires checkpointMu; nil once it is durable
	syncMu        sync.Mutex

	Mu      lock.RWMutex
	Journal *journal.Journal
	Pager   *pager.Pager
	Space   *space.Space
	Blocks  *blocks.Table
	Maps    *maps.Store
	Catalog *catalog.Catalog
	// Unverified is as in superblock.Checkpoint.
	Unverified bool
	// Scrub is too.
	Scrub superblock.Scrub
	// Replayed says that Recover changed something.
	Replayed bool

	failure  error // why the pool takes no more changes
	unsynced int64 // blocks
	lastSync time.Duration
}

// Load returns the ledger as the last checkpoint has it, for one user until
// Share. It takes over f.
func Load(f *files.Files, limits Limits, log *zap.Logger) (*Ledger, error) {
	s := f.Super
	l := &Ledger{Files: f, Failed: func(error) {}, limits: limits, log: log, key: fingerprint.Key(s.Key), Unverified: s.Unverified, Scrub: s.Scrub}
	var err error
	if l.Pager, err = pager.New(&l.Mu, f.Tables, s.Tables, s.Seed(), limits.Pages); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if err := l.makeScratch(); err != nil {
		return nil, errors.Join(err, l.Release(err))
	}
	l.Pager.Alone = true
	l.Journal = journal.New(f.Journal, s.JournalSize, s.Seed(), s.Replay)
	l.Space = space.New(l.Pager, s.Regions, s.Capacity)
	l.Host = space.NewHost(&l.Mu, l.Space, f.Device)
	l.Blocks = blocks.New(l.Pager, l.Space, s.Blocks)
	l.Maps = maps.New(l.Pager, l.Blocks, s.Nodes)
	l.Catalog = catalog.New(s.Catalog)
	l.Pager.ReserveWritten()
	return l, nil
}

// Share readies a recovered ledger for concurrent use.
func (l *Ledger) Share() {
	l.Pager.Share()
	// A full filesystem is reported by the write that needs room.
	_ = l.Do(l.Maps.Reserve)
	l.Host.Resume()
	// An overwrite needs its block's page of locations, which format 1 did not
	// have. That must not be what fills the filesystem.
	if host, err := l.Files.Device.Space(); err == nil && (l.Files.Device.Mode().Block || host.Room > l.Blocks.Count()*64) {
		l.Pager.ReserveLocations()
	}
}

// Release frees memory and files without writing anything. Later changes fail with cause.
func (l *Ledger) Release(cause error) error {
	l.Mu.Lock()
	l.failure = cause
	l.Pager.Free()
	l.Mu.Unlock()
	offheap.Free(l.scratchMemory)
	return l.Files.Close()
}

// Fingerprint returns the fingerprint that this pool gives a block.
func (l *Ledger) Fingerprint(block []byte) core.Fingerprint {
	if l.Hash != nil {
		return l.Hash(block)
	}
	return l.key.Of(block)
}

// Fingerprints is Fingerprint for several blocks, which is faster.
func (l *Ledger) Fingerprints(fps []core.Fingerprint, blocks []*[core.BlockSize]byte) {
	if l.Hash == nil {
		l.key.OfAll(fps, blocks)
		return
	}
	for i, block := range blocks {
		fps[i] = l.Hash(block[:])
	}
}

// FailureLocked returns why the pool takes no changes, or nil.
func (l *Ledger) FailureLocked() error { return l.failure }

// fail turns the pool read-only for good. After a failed sync the kernel may
// have dropped the data, and a second sync would report a false success.
func (l *Ledger) fail(cause error) error {
	l.Mu.Lock()
	first := l.failure == nil
	if first {
		l.failure = fmt.Errorf("pool is %w after a failure: %w", core.ErrReadOnly, cause)
	}
	failure := l.failure
	l.Mu.Unlock()
	if first {
		l.Failed(cause)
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

// The obstacles that keep a record within every limit.
const (
	errCheckpoint = core.Obstacle("a checkpoint")
	errSync       = core.Obstacle("a sync")
	errRoom       = core.Obstacle("room for the journal")
)

// AdmitLocked reports whether one more change fits them.
func (l *Ledger) AdmitLocked() error {
	switch {
	case l.failure != nil:
		return l.failure
	case l.Journal.Stalled() || l.Files.Ballast.Spent():
		return errRoom
	case l.checkpointOverdueLocked():
		return errCheckpoint
	case l.backlogLocked() > 4*l.limits.SyncBlocks:
		return errSync
	}
	return nil
}

// Do runs attempt under Mu until no page, checkpoint or sync stands in its way.
func (l *Ledger) Do(attempt func() error) error {
	for {
		err := l.Pager.Do(attempt)
		switch {
		case errors.Is(err, errCheckpoint):
			err = l.CheckpointIf(l.checkpointOverdueLocked)
		case errors.Is(err, errSync):
			err = l.Flush()
		case errors.Is(err, errRoom):
			err = l.findRoom()
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// findRoom fails unless the journal can be expected to take another record. One that
// it could not would have taken effect, though its caller got an error.
func (l *Ledger) findRoom() error {
	l.Mu.Lock()
	head := l.Journal.Head
	l.Mu.Unlock()
	if err := l.WriteJournal(head); err != nil {
		return err
	}
	if l.Files.Ballast.Refill(); l.Files.Ballast.Spent() {
		return fmt.Errorf("%w: the host's filesystem has no room for its journal; make room there", core.ErrNoSpace)
	}
	return nil
}

// Measure takes note of the room that the host has now.
func (l *Ledger) Measure() error {
	l.Files.Ballast.Refill()
	return l.Host.Measure()
}

// CommitLocked applies a record and adds it to the journal, or changes nothing.
// The change outlives the process only once the journal is written.
func (l *Ledger) CommitLocked(r *journal.Record) error {
	if err := l.AdmitLocked(); err != nil {
		return err
	}
	if err := l.applyLocked(r); err != nil {
		return err
	}
	if blocks.ClaimsData(r) {
		l.unsynced++
	}
	l.Journal.Add(r)
	return nil
}

// WriteJournal lets the changes up to a result of Journal.Seal survive the death
// of the process.
func (l *Ledger) WriteJournal(end journal.Position) error {
	if err := l.Journal.Write(end); err != nil {
		return l.failUnlessFull(err)
	}
	return nil
}

// TryWriteJournal is WriteJournal for an event loop; see Journal.TryWrite.
func (l *Ledger) TryWriteJournal(end journal.Position) (done bool, err error) {
	if done, err = l.Journal.TryWrite(end); err != nil {
		err = l.failUnlessFull(err)
	}
	return done, err
}

// ResolveLocked returns the block that a volume has at b, or the zero value for a hole.
func (l *Ledger) ResolveLocked(v *catalog.Volume, b core.LBN) (blocks.Block, error) {
	e, err := l.Maps.Lookup(v.Root, b)
	if e == maps.Absent {
		e, err = l.lookUpBacking(v, b)
	}
	if err != nil || e == 0 {
		return blocks.Block{}, err
	}
	if e == maps.Lost {
		return blocks.Block{}, fmt.Errorf("it was %w, and has been given up; write or discard the range to clear the error", core.ErrDamaged)
	}
	block, err := l.Blocks.Get(e.Block())
	if err == nil && block.ID == 0 {
		err = blocks.ErrFree(e.Block())
	}
	return block, err
}

// CurrentLocked reports whether a block still has the content and the place that b says.
func (l *Ledger) CurrentLocked(b blocks.Block) (now blocks.Block, same bool, err error) {
	now, err = l.Blocks.Get(b.ID)
	return now, err == nil && now.Location == b.Location && now.Fingerprint == b.Fingerprint, err
}

// MarkLocked sets or clears flags of a block, unless it is no longer what the
// caller saw. It reports whether it still was.
func (l *Ledger) MarkLocked(b blocks.Block, flags blocks.Flags, on bool) (same bool, err error) {
	now, same, err := l.CurrentLocked(b)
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
	return true, l.SetBlockLocked(want)
}

// SetBlockLocked commits a block's flags and location.
func (l *Ledger) SetBlockLocked(b blocks.Block) error {
	return l.CommitLocked(&journal.Record{
		Kind: journal.SetBlock, Block: b.ID, Location: b.Location, Fingerprint: b.Fingerprint, Flags: uint16(b.Flags),
	})
}
