package blockstore

import (
	"fmt"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/internal/base/backoff"
)

// A fault may pass, so blocks that are marked damaged are read again, ever more
// rarely. A round ends early on a disk that is still failing.
const (
	FirstRecheck    = 2 * time.Second
	lastRecheck     = time.Hour
	recheckBlocks   = 4096
	recheckFailures = 3
)

type damageWatch struct {
	found, repaired atomic.Int64
	fresh           atomic.Bool // a block has been marked since the last round
	rechecking      *background.Task
}

func (w *damageWatch) start(s *Store) {
	waits := backoff.Backoff{First: FirstRecheck, Last: lastRecheck}
	w.rechecking = s.scheduler.Add("recheck", FirstRecheck, func() background.Next {
		if fresh := w.fresh.Swap(false); s.recheck() > 0 || fresh {
			waits.Reset()
		}
		if s.Damaged() == 0 {
			return background.WhenWoken
		}
		return background.Next(waits.Next())
	})
}

// Resume begins the store's background work, once the index knows the damaged blocks.
func (s *Store) Resume() {
	if s.Damaged() > 0 {
		s.damage.rechecking.Wake()
	}
}

// Damaged counts the blocks that are marked so.
func (s *Store) Damaged() int64 {
	return ledger.Get(s.ledger, func(tx *ledger.Tx) int64 { return tx.Blocks.Damaged() })
}

// Mark is ledger.Tx.Mark in a transaction of its own.
func (s *Store) Mark(b blocks.Block, flags blocks.Flags, on bool) (same bool, err error) {
	err = s.ledger.Update(func(tx *ledger.Tx) (err error) {
		same, err = tx.Mark(b, flags, on)
		return err
	})
	return same, err
}

// MarkDamaged keeps writes from being deduplicated onto a block.
func (s *Store) MarkDamaged(b blocks.Block) (same bool, err error) {
	if same, err = s.Mark(b, blocks.Damaged, true); same {
		s.damage.found.Add(1)
	}
	if same && b.Flags&blocks.Damaged == 0 {
		s.damage.fresh.Store(true)
		s.damage.rechecking.Wake()
	}
	return same, err
}

// Repair gives a damaged block the place where its content has been written again,
// which heals every volume that maps it.
func (s *Store) Repair(tx *ledger.Tx, b blocks.Block, to core.Location) (blocks.Block, error) {
	b.Location, b.Flags = to, 0
	err := tx.SetBlock(b)
	if err == nil {
		s.damage.repaired.Add(1)
	}
	return b, err
}

// Reread reads a suspect block again, and marks it as damaged or as sound. One
// that has been freed or moved meanwhile is neither.
func (s *Store) Reread(b blocks.Block, content []byte) (damaged bool, err error) {
	failure := s.Read(b, content)
	if failure == nil {
		_, err := s.Mark(b, blocks.Damaged, false)
		return false, err
	}
	if core.ReadFailed(failure) {
		if err := s.answers(); err != nil {
			return false, err
		}
	}
	return s.MarkDamaged(b)
}

// answers fails if the fault is the device's, and not that of any block.
func (s *Store) answers() error {
	if err := s.files.Answers(); err != nil {
		return fmt.Errorf("the data %w: %w", core.ErrUnreadable, err)
	}
	return nil
}

// recheck returns how many blocks it found sound.
func (s *Store) recheck() (sound int) {
	pace, content := s.scheduler.NewPacer(background.Normal), make([]byte, core.BlockSize)
	suspects := ledger.Get(s.ledger, func(tx *ledger.Tx) []core.BlockID { return tx.Blocks.Suspects(recheckBlocks) })
	for i, failures := 0, 0; i < len(suspects) && failures < recheckFailures && pace.Step(); i++ {
		var b blocks.Block
		if s.ledger.Do(func(tx *ledger.Tx) (err error) { b, err = tx.Blocks.Get(suspects[i]); return err }) != nil || b.Location.PBN() == 0 {
			continue
		}
		err := s.Read(b, content)
		if err == nil {
			if _, err = s.Mark(b, blocks.Damaged, false); err == nil {
				sound++
			}
		}
		if core.ReadFailed(err) {
			failures++
		}
	}
	if sound > 0 {
		s.log.Info("blocks that had failed to read are sound again", zap.Int("blocks", sound))
	}
	return sound
}
