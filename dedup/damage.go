package dedup

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"
)

var errChecksum = fmt.Errorf("block is %w: it fails its checksum", ErrDamaged)

// readFailed deals with a slot whose disk read failed or did not verify.
// Reads pin nothing, so the usual cause is harmless: the block was overwritten
// and reused meanwhile. A bad sector can take seconds to fail, so it is read
// again only once, and without Pool.mu.
func (q *Queue) readFailed(s *slot) {
	p, err := q.pool, errChecksum
	if s.flags&blockDamaged == 0 {
		q.counters.DiskReads++
		if err = p.readVerified(s.block, s.fingerprint, s.data); err == nil {
			q.deliver(s, &q.counters.BlocksReadDisk)
			return
		}
	}
	p.mu.Lock()
	_ = p.admitLocked() // a read-only pool still reads; it just records no damage
	b, entry, errMap := p.maps.resolve(q.volume.state.Root, s.lbn)
	changed := errMap != nil || b != s.block || entry.fingerprint != s.fingerprint || entry.flags != s.flags
	if !changed {
		p.markLocked(b, entry, true)
		_ = p.writeJournalLocked()
	}
	p.mu.Unlock()

	if changed {
		q.lookups = append(q.lookups, s)
	} else if s.flags |= blockDamaged; !q.borrow(s) {
		q.finish(s, err)
	}
}

func (p *Pool) readVerified(b pbn, fp Fingerprint, buf []byte) error {
	if _, err := p.device.ReadAt(buf, b.offset()); err != nil {
		return fmt.Errorf("block is %w: %w", ErrDamaged, err)
	}
	if p.Fingerprint(buf) != fp {
		return errChecksum
	}
	return nil
}

// markLocked records whether a block is damaged. The caller has been admitted.
func (p *Pool) markLocked(b pbn, entry blockEntry, damaged bool) {
	flags := entry.flags &^ blockDamaged
	if damaged {
		p.checksumErrors++
		flags |= blockDamaged
	}
	if flags != entry.flags {
		// A failure here turns the pool read-only, which later writes report.
		_ = p.commitLocked(&record{kind: recordFlags, block: b, fingerprint: entry.fingerprint, blockFlags: flags})
	}
}

// rereadLocked reads a block and marks it. It keeps p.mu, so that the block
// cannot be freed and reused meanwhile; callers come here once for a block.
func (p *Pool) rereadLocked(b pbn, entry blockEntry, buf []byte) error {
	err := p.readVerified(b, entry.fingerprint, buf)
	p.markLocked(b, entry, err != nil)
	return err
}

// repairPause follows a failed repair, which holds up the whole pool.
const repairPause = time.Minute

// repairLocked rewrites a damaged block from verified content, which heals
// every volume that maps it. This is the one write in place: what it overwrites
// is lost already. The caller has been admitted.
func (p *Pool) repairLocked(b pbn, fp Fingerprint, content []byte) bool {
	entry, err := p.blocks.get(b)
	if err != nil || entry.refs == 0 || entry.fingerprint != fp || entry.flags != blockDamaged ||
		time.Since(p.lastRepairFailure) < repairPause {
		return false
	}
	if _, err = p.device.WriteAt(content, b.offset()); err == nil {
		err = cmp.Or(p.rereadLocked(b, entry, p.scratch[:BlockSize]), p.failure)
	}
	if err != nil {
		p.lastRepairFailure = time.Now()
		p.log.Error("could not repair a damaged block", zap.Uint64("block", uint64(b)), zap.Error(err))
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
	case !s.reads() && s.block != 0, errors.Is(s.err, errUnreadable):
		message = "request failed on a disk error"
	default:
		return
	}
	q.pool.log.Error(message, zap.String("volume", q.volume.Info().Name),
		zap.Int64("offset", int64(s.lbn)*BlockSize), zap.Error(s.err))
}
