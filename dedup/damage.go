package dedup

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// review is the lane of slots whose block failed to read or verify, or is
// marked damaged: a bad sector can take seconds to fail. Reads pin nothing, so
// the usual cause is harmless: the block was overwritten and its place reused.
func (q *Queue) review(batch []*slot) {
	p := q.pool
	for _, s := range batch {
		q.volume.count(Counters{DiskReads: 1})
		if s.err = p.meta.ReadBlock(s.stored, s.data); s.err == nil {
			if s.stored.Flags&blocks.Damaged != 0 {
				_, _ = p.mark(s.stored, blocks.Damaged, false) // a read-only pool still reads
			}
			s.send(toDeliverRead)
		} else if same, _ := p.markDamaged(s.stored); same {
			s.stored.Flags |= blocks.Damaged
			s.send(toBorrow)
		} else {
			s.send(toLookUp)
		}
	}
}

// mark sets or clears flags of a block, unless it is no longer what the caller
// saw. It reports whether it still was.
func (p *Pool) mark(b blocks.Block, flags blocks.Flags, on bool) (same bool, err error) {
	err = p.commit(func() (err error) {
		same, err = p.meta.MarkLocked(b, flags, on)
		return err
	})
	return same, err
}

// markDamaged keeps writes from being deduplicated onto a block.
func (p *Pool) markDamaged(b blocks.Block) (same bool, err error) {
	if same, err = p.mark(b, blocks.Damaged, true); same {
		p.checksumErrors.Add(1)
	}
	if same && b.Flags&blocks.Damaged == 0 {
		p.recheckDue.raise()
	}
	return same, err
}

// mendLocked moves a damaged block with the slot's content to the place that
// the slot wrote, which heals every volume that maps it. It reports whether there
// is such a block, and the slot has yet to write.
func (q *Queue) mendLocked(s *slot) (needed bool, err error) {
	p := q.pool
	if p.meta.Blocks.Damaged() == 0 {
		return false, nil
	}
	b, err := p.meta.Blocks.FindDamaged(s.fingerprint)
	if b.ID == 0 || s.collides || s.place == 0 {
		return b.ID != 0 && !s.collides, err
	}
	b.Location, b.Flags = core.At(s.place), 0
	if err := p.meta.SetBlockLocked(b); err != nil {
		return false, err
	}
	s.place, s.stored, s.compared, s.repaired = 0, b, true, true
	p.repaired.Add(1)
	return false, nil
}

// A fault may pass, so blocks that are marked damaged are read again, ever more
// rarely. A round ends early on a disk that is still failing.
const (
	firstRecheck    = 2 * time.Second
	lastRecheck     = time.Hour
	recheckBlocks   = 4096
	recheckFailures = 3
)

func (p *Pool) recheckUntilSound() {
	for wait := firstRecheck; p.damagedBlocks() > 0 && p.sleep(firstRecheck); {
		if wait = min(2*wait, lastRecheck); p.recheck() > 0 {
			wait = firstRecheck
		}
		select {
		case <-time.After(wait - firstRecheck):
		case <-p.recheckDue: // new damage
			wait = firstRecheck
		case <-p.stop:
		}
	}
}

func (p *Pool) damagedBlocks() int64 {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return p.meta.Blocks.Damaged()
}

// recheck returns how many blocks it found sound.
func (p *Pool) recheck() (sound int) {
	m, pace, content := p.meta, p.newPacer(), make([]byte, BlockSize)
	m.Mu.Lock()
	suspects := m.Blocks.Suspects(recheckBlocks)
	m.Mu.Unlock()
	for i, failures := 0, 0; i < len(suspects) && failures < recheckFailures && pace.step(); i++ {
		var b blocks.Block
		if m.Do(func() (err error) { b, err = m.Blocks.Get(suspects[i]); return err }) != nil || b.Location.PBN() == 0 {
			continue
		}
		err := m.ReadBlock(b, content)
		if err == nil {
			if _, err = p.mark(b, blocks.Damaged, false); err == nil {
				sound++
			}
		}
		if ledger.Unreadable(err) {
			failures++
		}
	}
	if sound > 0 {
		p.log.Info("blocks that had failed to read are sound again", zap.Int("blocks", sound))
	}
	return sound
}

// report logs what an operator must know of a slot that has ended.
func (q *Queue) report(s *slot) {
	where := func() []zap.Field {
		return []zap.Field{zap.String("volume", q.volume.Info().Name), zap.Int64("offset", int64(s.lbn)*BlockSize)}
	}
	if s.repaired {
		q.pool.log.Warn("repaired a damaged block from a verified copy", where()...)
	}
	var message string
	switch {
	case s.err == nil, s.request.err != nil && !errors.Is(s.err, ErrDamaged), errors.Is(s.err, ErrReadOnly):
		return
	case errors.Is(s.err, ErrDamaged):
		message = "request failed on a damaged block"
	case errors.Is(s.err, ErrNoSpace):
		q.pool.warnIfFilling()
		message = "write failed: no space left in the pool"
	case errors.Is(s.err, errDataWrite), errors.Is(s.err, core.ErrUnreadable):
		message = "request failed on a disk error"
	default:
		return
	}
	q.pool.logError(message, s.err, where()...)
}
