package ledger

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// Recovery says how much Recover may give up.
type Recovery struct {
	// Salvage is for a checkpoint that a repair has changed. A record that no
	// longer fits is made to, and a block that cannot be read keeps its record.
	Salvage bool
	// AcceptGap drops what follows a part of the journal that is lost.
	AcceptGap bool
}

// Recover brings the ledger from its checkpoint to the end of the journal, and
// makes that state durable.
//
// Its work is bounded by the limits on replay and on unsynced data, whatever
// the size of the pool.
func (l *Ledger) Recover(how Recovery) error {
	j, from := l.Journal, l.Files.Super.Replay
	// What a killed process left in the kernel is about to be relied on.
	if err := errors.Join(l.Files.Device.Sync(), l.Files.Journal.Sync()); err != nil {
		return err
	}
	l.Files.Journal.Forget()
	scanner := j.Scanner()
	end, synced, err := scanner.End(from)
	if how.AcceptGap && errors.Is(err, journal.ErrGap) {
		err = j.Erase(from.Position, end.Position) // the stranded frames would look like a gap again
	}
	if err != nil {
		return err
	}
	r := &replay{Ledger: l, salvage: how.Salvage, synced: synced, renamed: map[core.BlockID]core.BlockID{}}
	if r.missing, err = r.checkClaims(scanner, from); err != nil {
		return err
	}
	j.Resume(end)
	if err := r.run(scanner, from); err != nil {
		return err
	}
	r.report()
	l.Files.Journal.Forget() // reading ahead leaves large pages, which are slow to append to

	// The next frame will say that all before it is synced. What was left out must
	// then lie before the checkpoint, or the next recovery would put it back.
	if r.diverged || l.checkpointOverdueLocked() || from.Skip > 0 {
		if err := l.Checkpoint(); err != nil {
			return err
		}
	}
	// The new frame cuts off whatever follows the end, before any block is reused.
	opened := journal.Record{Kind: journal.Open}
	_, _ = rand.Read(opened.Fingerprint[:])
	if err := l.Do(func() error { return l.CommitLocked(&opened) }); err != nil {
		return err
	}
	l.Space.Live = true
	return l.Flush()
}

// A claim is an unsynced record's word that a block of the device holds some content.
type claim struct {
	block       core.PBN
	fingerprint core.Fingerprint
}

// checkClaims returns those that are false.
func (r *replay) checkClaims(scanner *journal.Scanner, from journal.Point) (map[claim]bool, error) {
	var claims []claim
	for f, err := range scanner.Frames(from) {
		if err != nil {
			return nil, err
		}
		if f.Start.Position < r.synced {
			continue
		}
		for record, err := range f.Records() {
			if err != nil {
				return nil, err
			}
			if claimsData(record) {
				claims = append(claims, claim{record.Location.PBN(), record.Fingerprint})
			}
		}
	}
	buf, err := offheap.Make[byte](space.ExtentBytes)
	if err != nil {
		return nil, err
	}
	defer offheap.Free(buf)
	missing := map[claim]bool{}
	slices.SortFunc(claims, func(a, b claim) int { return cmp.Compare(a.block, b.block) })
	for len(claims) > 0 {
		// One read covers the claims on an extent, gaps and all.
		first, n := claims[0].block, 1
		for n < len(claims) && claims[n].block/space.ExtentBlocks == first/space.ExtentBlocks {
			n++
		}
		run := buf[:(claims[n-1].block - first + 1).Offset()]
		errRun := files.ReadOrZero(r.Files.Device, run, first.Offset())
		for _, c := range claims[:n] {
			block := run[(c.block - first).Offset():][:core.BlockSize]
			if errRun != nil {
				if readable, err := r.reread(c.block, block); err != nil {
					return nil, err
				} else if !readable {
					continue
				}
			}
			if r.Fingerprint(block) != c.fingerprint {
				missing[c] = true
			}
		}
		claims = claims[n:]
	}
	return missing, nil
}

// ErrUndecided ends a recovery that cannot read a block which was being written.
// To keep its record might lose the content before, and to drop it the content
// after, and either may have been flushed. A repair keeps it.
var ErrUndecided = fmt.Errorf("a block that was written just before the crash %w", core.ErrUnreadable)

func (r *replay) reread(b core.PBN, block []byte) (readable bool, err error) {
	if err = files.ReadOrZero(r.Files.Device, block, b.Offset()); err == nil {
		return true, nil
	}
	// If the label can be read, the fault is the block's and not the device's.
	if r.salvage && files.ReadOrZero(r.Files.Device, block, 0) == nil {
		r.Unverified, r.diverged = true, true
		return false, nil
	}
	return false, fmt.Errorf("%w: %w", ErrUndecided, err)
}
