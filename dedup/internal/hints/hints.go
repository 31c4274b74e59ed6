// Package hints saves what a start would otherwise have to scan the pool for: the index,
// the list of damaged blocks, and the compactor's backlog.
//
// Hints name a point of the journal, and a start takes what was stored since from there.
// They count only if the chain of frames leads from that point to the journal's end, which
// it does not in another pool, or at another moment of this one. Nothing that they say is
// believed, so hints that are wrong cost space or time, and those that are lost a scan.
package hints

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// Keeper is one pool's. It is safe for concurrent use between Resume and Close.
type Keeper struct {
	files     *files.Files
	ledger    *ledger.Ledger
	scheduler *background.Scheduler
	logger    core.Log
	indexed   chan struct{}
	awaited   atomic.Bool
	resumedAt journal.Position // the end of the journal's records then
	Parts

	// These belong to the job that Resume begins, then to the task that saves, then to Close.
	log      log
	index    *index.Index
	unusable error // why the files hold no hints, from the start until Resume
	saver
	unknown  idSpan         // blocks that the index has yet to be given
	unlisted []core.BlockID // damaged ones that the table has yet to be told of

	// These require the ledger's lock.
	now, later *background.Task // nil until the index is whole
	saved      moment
	savedAt    journal.Position // the head's
	overdue    bool             // a save is wanted, however little has changed
	failed     bool             // the last attempt has, so the next is not urgent
	waiting    bool             // later is awake
}

// Parts are those of a pool in service.
type Parts struct {
	Compactor Compactor
	// Grown follows whatever may have taken memory.
	Grown func(*ledger.Tx)
	// Indexed says that the index is whole again, and the damaged blocks are listed.
	Indexed func()
}

// A moment tells whether there is anything to save.
type moment struct {
	records  journal.Position
	revision uint64
}

// An idSpan is the blocks from Lo up to Hi.
type idSpan struct {
	Lo core.BlockID `json:"lo"`
	Hi core.BlockID `json:"hi"`
}

func (s idSpan) empty() bool { return s.Lo >= s.Hi }

// Open takes a ledger that is not yet recovered. Hints that it cannot read are as good as none.
func Open(f *files.Files, l *ledger.Ledger, scheduler *background.Scheduler, logger core.Log) *Keeper {
	k := &Keeper{files: f, ledger: l, scheduler: scheduler, logger: logger, indexed: make(chan struct{}), log: log{dir: f, seed: f.Super.Seed()}}
	if k.unusable = k.log.open(); k.unusable == nil {
		k.unusable = k.log.readHead()
	}
	return k
}

// Discard comes before changes that the journal does not show, as those of a repair.
func (k *Keeper) Discard() {
	if k.unusable = io.EOF; k.log.open() == nil {
		_ = k.log.erase() // what stays is only less exact
	}
}

// renamedTogether are noted at once, since recovery gives IDs in runs.
const renamedTogether = 1 << 12

// NoteRenamed comes before recovery gives a block another ID than the journal says.
func (k *Keeper) NoteRenamed(id core.BlockID) {
	s, first := &k.log.head.Unknown, id-id%renamedTogether
	if k.unusable != nil || s.Lo <= id && id < s.Hi {
		return
	}
	if s.empty() {
		*s = idSpan{first, first}
	}
	*s = idSpan{min(s.Lo, first), max(s.Hi, first+renamedTogether)}
	_ = k.log.writeHead() // this run knows in any case
}

// Indexed is closed once the index has been given every block that was stored at the start.
func (k *Keeper) Indexed() <-chan struct{} { return k.indexed }

// Await is Indexed for one who will wait for that, which makes it come sooner.
func (k *Keeper) Await() <-chan struct{} {
	k.awaited.Store(true)
	return k.indexed
}

// SaveAfter is how long a few changes stay unsaved. The journal has them meanwhile, except
// for which blocks were freed.
const SaveAfter = 5 * time.Minute

// Watch follows changes to the pool or the backlog, and wakes the task that saves them.
func (k *Keeper) Watch(tx *ledger.Tx) {
	switch {
	case k.now == nil:
	case k.overdue || k.due(tx):
		k.now.Wake()
	case !k.waiting && k.saved != k.moment(tx):
		k.waiting = true
		k.later.Wake()
	}
}

func (k *Keeper) moment(tx *ledger.Tx) moment {
	return moment{tx.Journal.Records, k.Compactor.Revision(tx)}
}

// due leaves the save time to end before the journal overwrites the last one's point, and
// before the index's buffer is full.
func (k *Keeper) due(tx *ledger.Tx) bool {
	return !k.failed && (int64(tx.Journal.Records-k.savedAt) > k.files.Super.JournalSize/4 || k.filling(tx))
}

func (k *Keeper) filling(tx *ledger.Tx) bool { return k.index.Unsaved() > tx.Limits.ChangeBytes()/4 }

// serve ends the job that Resume begins.
func (k *Keeper) serve() {
	now := k.scheduler.Add("save hints", 0, func() background.Next {
		var wanted bool
		if k.ledger.Exclusive(func(tx *ledger.Tx) { wanted, k.overdue = k.overdue || k.due(tx), false }); wanted && k.scheduler.Err() == nil {
			k.report(k.save(true))
		}
		return background.WhenWoken
	})
	later := k.scheduler.Add("save hints later", SaveAfter, func() background.Next {
		k.ledger.Exclusive(func(*ledger.Tx) { k.waiting, k.overdue = false, true })
		now.Wake()
		return background.WhenWoken
	})
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		// A small pool is scanned quickly, so its first save can wait like any other.
		k.now, k.later, k.overdue = now, later, (!k.whole || k.scanned) && tx.Blocks.Count() > eagerBlocks(tx)
		k.Watch(tx)
	})
}

// Close follows the scheduler's Stop. It saves the changes. A small index is saved whole if it
// never was, or if its log is too long for the next start to load before it serves.
func (k *Keeper) Close() {
	var changed, overflowed bool
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		tx.Journal.Seal()
		changed, overflowed = k.saved != k.moment(tx), k.overflowed(tx)
	})
	switch {
	case k.loaded && k.index.Bytes() <= chunk && (!k.whole || k.scanned || overflowed || k.log.head.size() > chunk):
		k.report(k.rewrite(nil))
	case k.whole && changed:
		k.report(k.commit())
	}
}

// Release closes the files.
func (k *Keeper) Release() { k.log.close() }

// report takes the outcome of a save.
func (k *Keeper) report(err error) {
	if errors.Is(err, core.ErrClosed) {
		return
	}
	failed, failedBefore := err != nil && !errors.Is(err, errOverflow), false
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		if failedBefore, k.failed = k.failed, failed; err != nil {
			k.whole, k.overdue = false, !failed
			k.index.Record(false)
			k.index.DropChanges()
		}
		if !failed {
			k.Watch(tx)
		}
	})
	if errors.Is(core.AsNoSpace(err), core.ErrNoSpace) && k.log.headFile != nil {
		_ = k.log.erase() // they would soon be stale, and the pool can use their space
	}
	if failed && !failedBefore {
		k.logger.Warn("could not save the index; the next start may have to rebuild it", zap.Error(err))
	}
}
