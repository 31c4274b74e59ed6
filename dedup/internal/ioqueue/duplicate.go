package ioqueue

import (
	"bytes"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// errCompare: the slot's content must be compared with its stored block.
const errCompare = core.Obstacle("a comparison with a stored block")

// findDuplicate returns a sound stored block with the slot's content, or zero.
func (q *Queue) findDuplicate(tx *ledger.Tx, s *slot) (core.BlockID, error) {
	if s.collides || tx.Blocks.Index.StillAbsent(s.fingerprint, s.found) {
		return 0, nil
	}
	id, flags, err := tx.Blocks.Find(s.fingerprint)
	switch {
	case id == 0:
		return 0, err
	case q.engine.VerifyDuplicates:
	case flags&blocks.Collides != 0:
		s.collides = true
		return 0, nil
	default:
		return id, nil
	}
	stored, err := tx.Blocks.Get(id)
	if err != nil || s.compared && stored == s.Stored {
		return id, err
	}
	s.Stored, s.compared = stored, false
	return 0, errCompare
}

// compare reads the slot's stored block. If that differs, it was reused
// meanwhile, or it is damaged, or the two collide.
func (e *Engine) compare(s *slot) error {
	content := make([]byte, core.BlockSize)
	if cause := e.Store.Read(s.Stored, content); cause != nil {
		if same, err := e.Store.MarkDamaged(s.Stored); err != nil || !same {
			return err
		}
		e.Log.Failure("a stored block failed its checksum", cause, zap.Uint64("block", uint64(s.Stored.ID)))
		return nil
	}
	if s.compared = bytes.Equal(content, s.Data); s.compared {
		return nil
	}
	e.Log.Error("two different blocks have one fingerprint; both are kept", zap.Uint64("block", uint64(s.Stored.ID)))
	s.collides = true
	_, err := e.Store.Mark(s.Stored, blocks.Collides, true)
	return err
}
