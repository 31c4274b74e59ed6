package dedup

import (
	"errors"
	"fmt"

	"go.uber.org/zap"
)

// Damage is rare, so these paths do their I/O under Pool.mu: the block then
// cannot be freed and reused beneath them.

var errChecksum = fmt.Errorf("block is %w: it fails its checksum", ErrDamaged)

// readFailed deals with a slot whose disk read failed or did not verify.
// Reads pin nothing, so the usual cause is harmless: the block was overwritten
// and reused meanwhile.
func (q *Queue) readFailed(s *slot) {
	p := q.pool
	p.mu.Lock()
	_ = p.admitLocked() // a read-only pool still reads; it just records no damage
	b, entry, err := p.maps.resolve(q.volume.state.Root, s.lbn)
	moved := err != nil || b != s.block || entry.fingerprint != s.fingerprint
	if !moved {
		q.counters.DiskReads++
		err = p.rereadLocked(b, entry, s.data)
		_ = p.writeJournalLocked()
	}
	p.mu.Unlock()

	switch {
	case moved:
		q.lookups = append(q.lookups, s)
	case err == nil:
		q.deliver(s, &q.counters.BlocksReadDisk)
	default:
		if s.flags |= blockDamaged; !q.borrow(s) {
			q.finish(s, err)
		}
	}
}

// rereadLocked reads a block in use, and records whether it is damaged.
// The caller has been admitted.
func (p *Pool) rereadLocked(b pbn, entry blockEntry, buf []byte) error {
	_, err := p.device.ReadAt(buf, b.offset())
	if err != nil {
		err = fmt.Errorf("block is %w: %w", ErrDamaged, err)
	} else if p.Fingerprint(buf) != entry.fingerprint {
		err = errChecksum
	}
	flags := entry.flags &^ blockDamaged
	if err != nil {
		p.checksumErrors++
		flags |= blockDamaged
	}
	if flags != entry.flags {
		// A failure here turns the pool read-only, which later writes report.
		_ = p.commitLocked(&record{kind: recordFlags, block: b, fingerprint: entry.fingerprint, blockFlags: flags})
	}
	return err
}

// repairLocked rewrites a damaged block from verified content, which heals
// every volume that maps it. This is the one write in place: what it overwrites
// is lost already. The caller has been admitted.
func (p *Pool) repairLocked(b pbn, fp Fingerprint, content []byte) bool {
	entry, err := p.blocks.get(b)
	if err != nil || entry.refs == 0 || entry.fingerprint != fp || entry.flags != blockDamaged {
		return false
	}
	if _, err := p.device.WriteAt(content, b.offset()); err != nil {
		p.log.Error("could not repair a damaged block", zap.Uint64("block", uint64(b)), zap.Error(err))
		return false
	}
	// A disk that cannot hold the block must not be given it for ever.
	if p.rereadLocked(b, entry, p.scratch[:BlockSize]) != nil || p.failure != nil {
		return false
	}
	p.repaired++
	p.log.Warn("repaired a damaged block from a verified copy", zap.Uint64("block", uint64(b)))
	return true
}

// reportFailure logs the failures that an operator must act on.
func (q *Queue) reportFailure(s *slot) {
	var message string
	switch {
	case s.request.err != nil && !errors.Is(s.err, ErrDamaged), errors.Is(s.err, ErrReadOnly):
		return
	case errors.Is(s.err, ErrDamaged):
		message = "request failed on a damaged block; `vhost-dedup check --data` lists all damage"
	case errors.Is(s.err, ErrNoSpace):
		message = "write failed: no space left in the pool"
	case !s.reads() && s.block != 0:
		message = "write failed"
	default:
		return
	}
	q.pool.log.Error(message, zap.String("volume", q.volume.Info().Name),
		zap.Int64("offset", int64(s.lbn)*BlockSize), zap.Error(s.err))
}
