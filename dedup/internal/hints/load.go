package hints

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// Why hints are not used, beside damage.
var (
	errStale = errors.New("they are of another moment of the pool")
	errSmall = errors.New("the index can hold more than it could when they were saved")
)

// Resume follows the ledger's Start, and comes before any change. It leaves all but a small
// pool's index to the background, so that the time to open does not grow with the pool.
func (k *Keeper) Resume(p Parts) {
	k.Parts, k.index = p, k.ledger.Index()
	var backlog *Backlog
	err := cmp.Or(ledger.Get(k.ledger, k.keepChanges), k.unusable)
	if err == nil {
		backlog, err = k.catchUp()
	}
	k.Compactor.Resume(backlog)
	var eager, stored int64
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		k.resumedAt, stored = tx.Journal.Records, tx.Blocks.Count()
		if eager = eagerBlocks(tx); err == nil && k.outgrown(tx) {
			err = errSmall
		}
		// A start alone is no reason to save.
		if k.savedAt = k.log.head.Journal.Position; err == nil && k.index.Unsaved() == 0 {
			k.saved = k.moment(tx)
		}
	})
	if err != nil {
		k.startOver(err)
	}
	h := &k.log.head
	// Borrowing would not make it exact.
	for inexact := h.Forgot || stored > k.index.CapacityWithLoan(); inexact && k.index.Repay(); {
		continue
	}
	if !k.loaded && h.size() <= eager*eagerBytes {
		k.Await() // the start does
		k.load()
	}
	if k.loaded && int64(len(k.unlisted)) <= eager/blocks.PerPage {
		k.listDamaged()
		k.scan(k.unknown.Lo + core.BlockID(eager))
	}
	if k.loaded && len(k.unlisted) == 0 && k.unknown.empty() {
		k.finish()
	} else {
		k.scheduler.Once(k.finish)
	}
}

// eagerBlocks are indexed before the pool is served.
func eagerBlocks(tx *ledger.Tx) int64 { return int64(tx.Limits.EagerIndexPages * blocks.PerPage) }

// eagerBytes of the log take about as long to load as one block's entry does to scan.
const eagerBytes = 16

// finish makes the index whole, unless the pool begins to shut down first.
func (k *Keeper) finish() {
	if !k.loaded {
		k.load()
	}
	if !k.loaded {
		return
	}
	k.listDamaged()
	// A scan that is cut short loses no more work than a few saves of the index are.
	for !k.unknown.empty() && k.scheduler.Err() == nil {
		if k.scan(k.unknown.Lo + core.BlockID(2*k.index.Capacity())); !k.unknown.empty() && k.scheduler.Err() == nil {
			k.report(k.save(true))
		}
	}
	if len(k.unlisted) > 0 || !k.unknown.empty() {
		return
	}
	close(k.indexed)
	k.Parts.Indexed()
	k.serve()
}

// outgrown reports whether a scan would find more than the log has.
func (k *Keeper) outgrown(tx *ledger.Tx) bool {
	h, capacity := &k.log.head, k.index.Capacity()
	// An image does not say which of more shards an entry belongs to.
	return k.index.Shards() > h.Shards || h.Forgot && (tx.Blocks.Count() <= capacity || capacity > h.Capacity+h.Capacity/4)
}

// startOver leaves the whole block table to a scan.
func (k *Keeper) startOver(cause error) {
	k.whole, k.loaded, k.unlisted, k.log.head.Forgot = false, true, nil, false
	var stored int64
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		k.index.Record(false)
		k.index.DropChanges()
		k.savedAt = tx.Journal.Records
		k.unknown, stored = idSpan{blocks.FirstID, tx.Blocks.End()}, tx.Blocks.Count()
	})
	if errors.Is(cause, errDamaged) {
		k.ledger.NoteMended(fmt.Errorf("hints: %w", cause))
	}
	if stored > 0 && !errors.Is(cause, io.EOF) || errors.Is(cause, errDamaged) {
		k.logger.Info("rebuilding the index, since the saved hints cannot be used", zap.Error(cause))
	}
}

// catchUp reads the notes, and takes from the journal what has happened since the last save.
func (k *Keeper) catchUp() (*Backlog, error) {
	h := &k.log.head
	kind, body, err := k.log.read(h.File, section{h.Current.Salt, h.Notes, h.Current.To}, core.BlockSize).next()
	if err != nil || kind != notesFrame {
		return nil, errors.Join(errDamaged, err)
	}
	n, err := decodeNotes(body)
	if err != nil {
		return nil, err
	}
	k.whole, k.unknown, k.unlisted, k.images = true, h.Unknown, slices.Clone(n.damaged), make([]int64, h.Shards)
	k.noted.revision = unnoted
	defer k.files.Journal.Forget() // reading ahead leaves large pages, which are slow to append to
	var scanner *journal.Scanner
	var end journal.Point
	k.ledger.Exclusive(func(tx *ledger.Tx) { scanner, end = tx.Journal.Scanner(), tx.Journal.Point() })
	k.ledger.Exclusive(func(*ledger.Tx) { k.index.Record(true) })
	// Nothing is taken from a chain that breaks, so it is followed twice.
	if err := follow(scanner, h.Journal, end, func(*journal.Frame) error { return nil }); err != nil {
		return nil, err
	}
	err = follow(scanner, h.Journal, end, func(f *journal.Frame) error {
		return ledger.Get(k.ledger, func(tx *ledger.Tx) error { return k.redo(tx, f) })
	})
	if err != nil {
		return nil, err
	}
	return &n.Backlog, nil
}

// follow visits the frames between two points, and fails if none lead from one to the other.
func follow(scanner *journal.Scanner, from, to journal.Point, visit func(*journal.Frame) error) error {
	for f, err := range scanner.Frames(from) {
		if err == nil {
			err = visit(f)
		}
		if err != nil || f.Next() == to {
			return err
		}
	}
	return errStale
}

// redo may add a block whose record was left out, or that has been freed since.
func (k *Keeper) redo(tx *ledger.Tx, f *journal.Frame) error {
	defer k.index.Publish()
	for r, err := range f.Records() {
		if err != nil {
			return err
		}
		switch flags := blocks.Flags(r.Flags); {
		case r.Kind == journal.Store:
			if k.index.Add(r.Fingerprint, r.Block); flags&blocks.Placed == 0 {
				k.Compactor.NoteWrite(tx, r.Volume, r.LBN)
			}
		case r.Kind == journal.SetBlock && flags&blocks.Damaged != 0 && len(k.unlisted) < 2*maxDamaged:
			k.unlisted = append(k.unlisted, r.Block)
		}
	}
	return nil
}

// load gives the index what the log has, while guests change it.
func (k *Keeper) load() {
	switch err := k.readLog(); {
	case errors.Is(err, core.ErrClosed):
		return
	case err != nil:
		k.startOver(err)
		return
	}
	for done, more := 0, true; more; {
		k.ledger.Exclusive(func(*ledger.Tx) {
			done = k.index.Redo(done, 1024)
			more = done < k.index.Unsaved()
		})
	}
	if k.loaded = true; k.index.Shards() != k.log.head.Shards {
		k.whole = false
	}
}

// loadPace returns what follows each step of the load. Only writes need the index, so
// until the first it leaves the disk to guests that read.
func (k *Keeper) loadPace() (step func() bool) {
	early, late := k.scheduler.NewPacer(background.Idle), k.newPacer()
	early.Urgent = func() bool {
		return k.awaited.Load() || ledger.Get(k.ledger, func(tx *ledger.Tx) bool { return tx.Journal.Records != k.resumedAt })
	}
	return func() bool {
		if early.Urgent() {
			return late.Step()
		}
		defer late.Resume()
		return early.Step()
	}
}

func (k *Keeper) readLog() error {
	h, pace := &k.log.head, k.loadPace()
	if err := k.readSection(1-h.File, h.Previous, pace); err != nil {
		return err
	}
	// What is saved meanwhile must be replayed too, since it is newer.
	for rest := h.Current; rest.size() > 0; rest.From, rest.To = rest.To, h.Current.To {
		if err := k.readSection(h.File, rest, pace); err != nil {
			return err
		}
	}
	return nil
}

func (k *Keeper) readSection(file int, s section, pace func() bool) error {
	defer k.log.rounds[file].Forget()
	for r := k.log.read(file, s, chunk); r.rest.size() > 0; {
		at := r.rest.From
		kind, body, err := r.next()
		switch shard := int(kind - firstImage); {
		case err != nil:
		case kind == changesFrame:
			k.index.Replay(body)
		case kind == notesFrame:
		case shard >= len(k.images):
			err = errDamaged
		default:
			k.images[shard], err = at, k.index.Restore(body, shard)
		}
		if err != nil {
			return err
		}
		if ledger.Get(k.ledger, func(tx *ledger.Tx) bool { k.Grown(tx); return k.whole && k.due(tx) }) {
			k.report(k.commit())
		}
		if !pace() {
			return core.ErrClosed
		}
	}
	return nil
}

// listDamaged reads the entries of the blocks that were damaged.
func (k *Keeper) listDamaged() {
	slices.Sort(k.unlisted)
	for pace := k.newPacer(); len(k.unlisted) > 0; {
		next := k.indexFrom(k.unlisted[0])
		done, _ := slices.BinarySearch(k.unlisted, next)
		k.unlisted = k.unlisted[done:]
		if k.saveIfDue(); !pace.Step() {
			return
		}
	}
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		// The list was full, and those in it have been repaired since.
		if k.unknown.empty() && !k.scanned && tx.Blocks.Damaged() > 0 && len(tx.Blocks.Suspects(1)) == 0 {
			k.unknown = idSpan{blocks.FirstID, tx.Blocks.End()}
		}
	})
}

// scan indexes the unknown blocks before one, and perhaps a few more.
func (k *Keeper) scan(end core.BlockID) {
	for pace := k.newPacer(); !k.unknown.empty() && k.unknown.Lo < end && pace.Step(); {
		k.unknown.Lo, k.scanned = k.indexFrom(k.unknown.Lo), true
		k.saveIfDue()
	}
}

// saveIfDue keeps the hints current while no task does.
func (k *Keeper) saveIfDue() {
	if k.whole && ledger.Get(k.ledger, k.due) {
		k.report(k.save(false))
	}
}

// indexFrom is blocks.Table.IndexFrom, unrecorded: a scan changes too much for a log.
func (k *Keeper) indexFrom(id core.BlockID) (next core.BlockID) {
	err := k.ledger.Do(func(tx *ledger.Tx) (err error) {
		defer k.index.Record(k.index.Record(false))
		k.Grown(tx)
		next, err = tx.Blocks.IndexFrom(id)
		return err
	})
	if err != nil {
		k.logger.Failure("part of the block table cannot be indexed", err)
	}
	return max(next, id+1)
}
