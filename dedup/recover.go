package dedup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

var (
	errJournalGap = fmt.Errorf("journal is %w: part of it was durable and can no longer be read", ErrDamaged)
	errUnverified = fmt.Errorf("a repair of its %w journal was interrupted", ErrDamaged)
)

// recover brings the pool from its checkpoint to the end of the journal, and
// makes that state durable. Nothing else uses the pool yet. Unless acceptGap
// is set, it refuses a journal that has lost durable frames. Each record is
// passed to applyLocked.
//
// Its work is bounded by the limits on replay and on unsynced data, whatever
// the size of the pool.
func (p *Pool) recover(from replayPoint, acceptGap bool, applyLocked func(*record) error) error {
	j := p.journal
	// What a killed process left in the kernel is about to be relied on.
	if err := errors.Join(p.device.Sync(), j.file.Sync()); err != nil {
		return err
	}
	j.file.Forget()
	scanner := newJournalScanner(j.file, &p.identity)
	end, err := p.findEnd(scanner, from, acceptGap)
	if err != nil {
		return err
	}
	j.head, j.previous, j.records, j.synced = end.Position, end.Previous, end.Position, end.Position
	if err := p.replay(scanner, from, end.Position, applyLocked); err != nil {
		return err
	}
	j.file.Forget() // reading ahead leaves large pages, which are slow to append to

	p.mu.Lock()
	if j.nearlyFull() || from.Skip > 0 && end.Position == from.Position {
		err = p.checkpointLocked(j.point())
	}
	// The new frame cuts off whatever follows the end, before any block is reused.
	opened := record{kind: recordOpen}
	_, _ = rand.Read(opened.fingerprint[:])
	err = cmp.Or(err, p.commitLocked(&opened))
	p.space.live = true
	p.mu.Unlock()
	if err != nil {
		return err
	}
	return p.flush()
}

// findEnd returns the end of the last frame that may be replayed.
func (p *Pool) findEnd(scanner *journalScanner, from replayPoint, acceptGap bool) (replayPoint, error) {
	end, synced := from, from.Position
	for f, err := range scanner.frames(from) {
		if err != nil {
			return end, err
		}
		end, synced = f.next(), max(synced, f.synced)
	}
	gap, err := scanner.syncedBeyond(from.Position, end.Position)
	if err != nil {
		return end, err
	}
	if gap && !acceptGap {
		return end, errJournalGap
	}
	if gap {
		// The stranded frames would look like a gap again.
		stranded := make([]byte, p.journal.size-int64(end.Position-from.Position))
		if err := p.journal.writeAt(stranded, end.Position); err != nil {
			return end, err
		}
	}
	var claims []dataClaim
	for f, err := range scanner.frames(from) {
		if err != nil {
			return end, err
		}
		if f.start.Position < synced {
			continue
		}
		for r, err := range f.all() {
			if err != nil {
				return end, err
			}
			if r.claimsData() {
				claims = append(claims, dataClaim{r.block, r.fingerprint, f.start.Position, f.start.Previous})
			}
		}
	}
	return p.cutAtFalseClaim(claims, end)
}

// dataClaim is an unsynced record's word that a block holds some content.
type dataClaim struct {
	block       pbn
	fingerprint Fingerprint
	frame       position
	previous    uint32
}

// cutAtFalseClaim moves end back to the first frame whose data is missing.
func (p *Pool) cutAtFalseClaim(claims []dataClaim, end replayPoint) (replayPoint, error) {
	buf, err := offheap.Make[byte](extentBytes)
	if err != nil {
		return end, err
	}
	defer offheap.Free(buf)
	slices.SortFunc(claims, func(a, b dataClaim) int { return cmp.Compare(a.block, b.block) })
	for len(claims) > 0 {
		// One read covers the claims on an extent, gaps and all.
		first, n := claims[0].block, 1
		for n < len(claims) && extentOf(claims[n].block) == extentOf(first) {
			n++
		}
		run := buf[:(claims[n-1].block - first + 1).offset()]
		_, errRun := p.device.ReadAt(run, first.offset())
		for _, c := range claims[:n] {
			block := run[(c.block - first).offset():][:BlockSize]
			if errRun != nil {
				// An unreadable block is no proof of a lost write: cutting here could
				// drop flushed ones. Its readers will get the error instead.
				if err := readOrZero(p.device, block, c.block); err != nil {
					continue
				}
			}
			if c.frame < end.Position && p.Fingerprint(block) != c.fingerprint {
				end = replayPoint{Position: c.frame, Previous: c.previous}
			}
		}
		claims = claims[n:]
	}
	return end, nil
}

// readOrZero reads a block. A power cut can undo the growth of the data file,
// so a block beyond its end reads as zeros.
func readOrZero(device diskio.Device, block []byte, b pbn) error {
	_, err := device.ReadAt(block, b.offset())
	if errors.Is(err, io.EOF) {
		clear(block)
		return nil
	}
	return err
}

func (p *Pool) replay(scanner *journalScanner, from replayPoint, end position, applyLocked func(*record) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for f, err := range scanner.frames(from) {
		if err != nil || f.end > end {
			return err
		}
		at := f.start
		for r, err := range f.all() {
			if err != nil {
				return err
			}
			if at.Skip++; at.Position == from.Position && at.Skip <= from.Skip {
				continue
			}
			if err := applyLocked(r); err != nil {
				return err
			}
			// This run may have less memory than the one that wrote the journal.
			if p.pager.pinned() > p.pager.budget {
				if err := p.checkpointLocked(at); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
