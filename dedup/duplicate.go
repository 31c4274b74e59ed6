package dedup

import (
	"bytes"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// errCompare: the slot's content must be compared with its stored block.
const errCompare = core.Obstacle("a comparison with a stored block")

// findTwinLocked returns a sound stored block with the slot's content, or zero.
func (q *Queue) findTwinLocked(s *slot) (core.BlockID, error) {
	table := q.pool.meta.Blocks
	if s.collides || table.Index.StillAbsent(s.fingerprint, s.found) {
		return 0, nil
	}
	id, flags, err := table.Find(s.fingerprint)
	switch {
	case id == 0:
		return 0, err
	case q.pool.verifyDuplicates:
	case flags&blocks.Collides != 0:
		s.collides = true
		return 0, nil
	default:
		return id, nil
	}
	twin, err := table.Get(id)
	if err != nil || s.compared && twin == s.stored {
		return id, err
	}
	s.stored, s.compared = twin, false
	return 0, errCompare
}

// compare reads the slot's stored block. If that differs, it was reused
// meanwhile, or it is damaged, or the two collide.
func (q *Queue) compare(s *slot) error {
	p := q.pool
	content := make([]byte, BlockSize)
	cause := p.meta.ReadBlock(s.stored, content)
	if cause != nil {
		if same, err := p.markDamaged(s.stored); err != nil || !same {
			return err
		}
		p.logError("a stored block failed its checksum", cause, zap.Uint64("block", uint64(s.stored.ID)))
		return nil
	}
	if s.compared = bytes.Equal(content, s.data); s.compared {
		return nil
	}
	p.log.Error("two different blocks have one fingerprint; both are kept", zap.Uint64("block", uint64(s.stored.ID)))
	s.collides = true
	_, err := p.mark(s.stored, blocks.Collides, true)
	return err
}
