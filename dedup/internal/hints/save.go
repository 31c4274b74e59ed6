package hints

import (
	"cmp"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// Each byte of changes calls for imageRatio bytes of images, which make older frames
// needless. So saving costs in proportion to what changed, and a start reads
// 1 + 1/imageRatio times the images.
const (
	imageRatio   = 4
	minRoundCost = 1 << 20

	changesPerFrame = 1 << 15 // in one hold of the lock
)

type saver struct {
	// whole says that the log, with the changes that the index records, has all that it knows.
	whole bool
	// loaded says that the index has all that it will get from the log.
	loaded bool
	// scanned says that the index has been given blocks that the log lacks.
	scanned bool
	// images has the offset of each shard's latest, in the round that has it.
	images []int64
	// noted is what the log's last notes were made of.
	noted struct {
		revision uint64
		damaged  []core.BlockID
	}
}

func (k *Keeper) keepChanges(tx *ledger.Tx) error {
	return k.index.KeepChanges(tx.Limits.ChangeBytes())
}

func (k *Keeper) overflowed(*ledger.Tx) bool { return k.index.Overflowed() }

func (k *Keeper) newPacer() *background.Pacer {
	pace := k.scheduler.NewPacer(background.Normal)
	// To fall behind would cost a rewrite, or make the log long.
	pace.Urgent = func() bool {
		return k.loaded && k.log.head.Debt > k.roundCost()/4 || ledger.Get(k.ledger, k.filling)
	}
	return pace
}

// errOverflow ends a log, and calls for a new one.
var errOverflow = errors.New("the index has changed faster than it was saved")

// save brings the hints up to date. What a scan has added takes an image of each shard, so
// that is saved only if asked for.
func (k *Keeper) save(withScan bool) error {
	pace := k.newPacer()
	if !k.whole || ledger.Get(k.ledger, k.overflowed) {
		return k.rewrite(pace)
	}
	if _, err := k.appendChanges(); err != nil {
		return err
	}
	var left int
	if withScan = withScan && k.scanned; withScan {
		left = k.index.Shards()
	}
	if err := k.appendImages(pace, func() bool { left--; return left >= 0 || k.log.head.Debt >= k.imageCost() }); err != nil {
		return err
	}
	if withScan {
		k.log.head.Unknown, k.scanned = k.unknown, false
	}
	return k.commit()
}

// roundCost has a floor, since the end of a round takes syncs of its own, and a small index
// would end one at each save.
func (k *Keeper) roundCost() int64 {
	return max(k.index.Bytes()*2/3, k.files.Super.JournalSize, minRoundCost)
}

func (k *Keeper) imageCost() int64 { return k.roundCost() / int64(k.index.Shards()) }

// rewrite begins a new log. Without a pacer, it goes on although the pool is closing.
func (k *Keeper) rewrite(pace *background.Pacer) error {
	k.whole = false
	if err := cmp.Or(ledger.Get(k.ledger, (*ledger.Tx).Failure), ledger.Get(k.ledger, k.keepChanges), k.log.open()); err != nil {
		return err
	}
	if err := k.log.erase(); err != nil {
		return err
	}
	if err := k.log.checkRoom(k.index.Bytes()); err != nil {
		return err
	}
	k.ledger.Exclusive(func(*ledger.Tx) {
		k.index.Publish()
		k.index.Record(true)
		k.index.DropChanges()
	})
	h := &k.log.head
	*h = head{Version: version, Shards: k.index.Shards(), Capacity: k.index.Capacity(), Forgot: h.Forgot, Unknown: k.unknown}
	k.images, k.scanned, k.noted.revision = make([]int64, h.Shards), false, unnoted
	if err := k.log.beginRound(); err != nil {
		return err
	}
	return k.appendImages(pace, func() bool { return !k.whole })
}

// appendImages goes on with the rounds for as long as more says.
func (k *Keeper) appendImages(pace *background.Pacer, more func() bool) (err error) {
	for frame := []byte(nil); more(); {
		if frame, err = k.appendImage(frame); err != nil {
			return err
		}
		// The next round takes the file of the last, which the durable head must not need then.
		if ended := k.log.head.Next == k.log.head.Shards; ended || k.whole && ledger.Get(k.ledger, k.due) {
			if err := k.commit(); err != nil {
				return err
			}
			k.whole = true
		}
		if pace != nil && !pace.Step() {
			return core.ErrClosed
		}
	}
	return nil
}

// appendImage returns its buffer for the next call.
func (k *Keeper) appendImage(buffer []byte) (frame []byte, err error) {
	h := &k.log.head
	if h.Next == h.Shards {
		if err := k.log.beginRound(); err != nil {
			return nil, err
		}
		h.Previous.From, k.noted.revision = k.images[0], unnoted
	}
	// An image makes the changes before it needless only if it has them.
	if _, err := k.appendChanges(); err != nil {
		return nil, err
	}
	if frame, err = k.index.AppendImage(newFrame(buffer), h.Next); err != nil {
		return nil, err
	}
	if k.images[h.Next], err = k.log.append(firstImage+frameKind(h.Next), frame); err != nil {
		return nil, err
	}
	if h.Next, h.Debt = h.Next+1, max(h.Debt-k.imageCost(), 0); h.Next == h.Shards {
		h.Previous = section{}
	} else {
		h.Previous.From = k.images[h.Next]
	}
	return frame, nil
}

// unnoted is a revision that no backlog has.
const unnoted = ^uint64(0)

// appendChanges returns the point of the journal up to which the log has them then.
func (k *Keeper) appendChanges() (at journal.Point, err error) {
	frame := make([]byte, 0, frameHeader+min(ledger.Get(k.ledger, func(*ledger.Tx) int { return k.index.Unsaved() }), changesPerFrame*index.ChangeSize))
	for more := true; more && err == nil; {
		var skipped int64
		k.ledger.Exclusive(func(tx *ledger.Tx) {
			k.index.Publish()
			tx.Journal.Seal()
			frame, skipped = k.index.TakeChanges(newFrame(frame), changesPerFrame)
			if at, more = tx.Journal.Point(), k.index.Unsaved() > 0; k.index.Overflowed() {
				err = errOverflow
			}
		})
		h, size := &k.log.head, int64(len(frame)-frameHeader)
		if h.Debt = min(h.Debt+imageRatio*(size+skipped), k.roundCost()); size > 0 && err == nil {
			_, err = k.log.append(changesFrame, frame)
		}
	}
	return at, err
}

// commit has the hints describe this moment.
func (k *Keeper) commit() error {
	var saved moment
	k.ledger.Exclusive(func(tx *ledger.Tx) {
		tx.Journal.Seal()
		saved = k.moment(tx)
	})
	at, err := k.appendChanges()
	if err != nil {
		return err
	}
	if err := k.appendNotes(); err != nil {
		return err
	}
	// A power cut must not bring back a block that the log has removed, or take its point away.
	if err := k.ledger.FlushTo(at); err != nil {
		return err
	}
	h := &k.log.head
	h.Journal, h.Forgot = at, h.Forgot || k.index.Forgotten() > 0
	if capacity := k.index.Capacity(); capacity < h.Capacity || !h.Forgot {
		h.Capacity = capacity
	}
	if err := k.log.commit(); err != nil {
		return err
	}
	k.ledger.Exclusive(func(*ledger.Tx) { k.saved, k.savedAt = saved, at.Position })
	return nil
}

// appendNotes does nothing unless they have changed.
func (k *Keeper) appendNotes() (err error) {
	var n notes
	var revision uint64
	k.ledger.Exclusive(func(tx *ledger.Tx) { n.damaged, revision = tx.Blocks.Suspects(maxDamaged), k.Compactor.Revision(tx) })
	n.damaged = slices.Compact(slices.Sorted(slices.Values(append(n.damaged, k.unlisted...))))
	if revision == k.noted.revision && slices.Equal(n.damaged, k.noted.damaged) {
		return nil
	}
	n.Backlog = k.Compactor.Backlog()
	frame := n.appendTo(newFrame(nil))
	k.noted.revision, k.noted.damaged = revision, n.damaged
	k.log.head.Debt += imageRatio * int64(len(frame))
	k.log.head.Notes, err = k.log.append(notesFrame, frame)
	return err
}
