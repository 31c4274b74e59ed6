package ioqueue

import (
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// reread is the slow path of slots whose block failed to read or verify, or is
// marked damaged: a bad sector can take seconds to fail. Reads pin nothing, so
// the usual cause is harmless: the block was overwritten and its place reused.
func (q *Queue) reread(batch []*slot) {
	store := q.engine.Store
	for _, s := range batch {
		q.volume.Meter.Add(core.Counters{DiskReads: 1})
		if s.err = store.Read(s.Stored, s.Data); s.err == nil {
			if s.Stored.Flags&blocks.Damaged != 0 {
				_, _ = store.Mark(s.Stored, blocks.Damaged, false) // a read-only pool still reads
			}
			s.send(toDeliverRead)
		} else if same, _ := store.MarkDamaged(s.Stored); same {
			s.Stored.Flags |= blocks.Damaged
			s.send(toBorrow)
		} else {
			s.send(toLookUp)
		}
	}
}

// repair moves a damaged block with the slot's content to the place that the slot
// wrote. It reports whether there is such a block, and the slot has yet to write.
func (e *Engine) repair(tx *ledger.Tx, s *slot) (needed bool, err error) {
	if tx.Blocks.Damaged() == 0 {
		return false, nil
	}
	b, err := tx.Blocks.FindDamaged(s.fingerprint)
	// A repair needs its content in place, so a slot that went to the intent log writes again.
	if b.ID == 0 || s.collides || s.Place == 0 || s.Logged != nil {
		s.direct = s.direct || b.ID != 0
		return b.ID != 0 && !s.collides, err
	}
	if b, err = e.Store.Repair(tx, b, core.At(s.Place)); err == nil {
		s.Place, s.Stored, s.compared, s.repaired = 0, b, true, true
	}
	return false, err
}

func (q *Queue) where(offset int64) []zap.Field {
	return []zap.Field{zap.String("volume", q.volume.Current().Name), zap.Int64("offset", offset)}
}

// report logs what an operator must know of a slot that has ended.
func (q *Queue) report(s *slot) {
	e := q.engine
	if s.repaired {
		e.Log.Warn("repaired a damaged block from a verified copy", q.where(s.lbn.Offset())...)
	}
	var message string
	switch {
	case s.err == nil, s.request.err != nil && !errors.Is(s.err, core.ErrDamaged), errors.Is(s.err, core.ErrReadOnly):
		return
	case errors.Is(s.err, core.ErrDamaged):
		message = "request failed on a damaged block"
	case errors.Is(s.err, core.ErrNoSpace):
		if e.Quota.WarnIfFilling(); s.request.Patient {
			return
		}
		message = "write failed: no space left in the pool"
	case errors.Is(s.err, core.ErrDataWrite), errors.Is(s.err, core.ErrUnreadable):
		message = "request failed on a disk error"
	default:
		return
	}
	e.Log.Failure(message, s.err, q.where(s.lbn.Offset())...)
}
