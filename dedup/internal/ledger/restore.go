package ledger

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
)

// restore comes before replay. It durably gives the journal the frames that only its spare
// or the intent log has, and the data the blocks that only the intent log has.
func (r *recovery) restore() error {
	l := r.ledger
	if err := r.findEnd(); err != nil {
		return err
	}
	r.synced = r.chain.Committed
	faults, err := r.Journal.Mend(r.scanner, r.chain)
	if err == nil {
		err = r.restoreBlocks()
	}
	if err != nil {
		return err
	}
	for _, fault := range faults {
		l.NoteMended(fault)
	}
	if l.files.Spare == nil || l.files.Intents == nil {
		l.log.Warn("the pool's filesystem had no room for the journal's spare or for the intent log; make room, then restart the daemon")
	}
	return nil
}

func (r *recovery) findEnd() (err error) {
	l := r.ledger
	from := l.files.Super.Replay
	if r.scanner, r.remains = r.Journal.Scanner(), l.Intents.None(); l.files.Stopped {
		var empty bool
		if r.chain, empty = r.scanner.Empty(from); empty {
			return nil
		}
	}
	if !l.files.Upgraded { // that has made a new log
		if r.remains, err = l.Intents.Scan(); err != nil {
			return err
		}
	}
	r.scanner.Entries = r.remains
	if r.chain, err = r.scanner.End(from); r.how.GaveUp == nil || !errors.Is(err, journal.ErrGap) {
		return err
	}
	if err := r.scanner.UseSummaries(r.chain); err != nil {
		return err
	}
	r.diverged = true // no other recovery could get past the substitutes
	r.chain, err = r.scanner.End(from)
	if r.gap = errors.Is(err, journal.ErrGap); r.gap {
		return nil
	}
	return err
}

// closeRemains comes once no recovery will need the log's unreadable pages, since it overwrites them.
func (r *recovery) closeRemains() {
	r.remains.Close()
	for _, bad := range r.remains.Unreadable {
		r.ledger.NoteMended(fmt.Errorf("page %d of the intent log cannot be read: %w", bad.Offset/core.BlockSize, bad.Cause))
	}
}

// restoreBlocks overwrites nothing that is needed: a place is reused only once a
// durable frame says that its record is synced.
func (r *recovery) restoreBlocks() error {
	l := r.ledger
	var claims []intentlog.Claim
	var last core.PBN
	for f, err := range r.scanner.FramesFrom(r.chain, r.chain.Synced) {
		if err != nil {
			return err
		}
		for record, err := range f.Records() {
			if err != nil {
				return err
			}
			if place := record.Location.PBN(); record.LogPage != 0 && r.Space.Contains(place) {
				claims = append(claims, intentlog.Claim{Page: record.LogPage, Place: place, Fingerprint: record.Fingerprint})
				last = max(last, place)
			}
		}
	}
	if len(claims) == 0 {
		return nil
	}
	err := l.files.Reach(last)
	if err == nil {
		err = r.remains.Restore(claims, r.data.Fingerprint, r.writeBack)
	}
	if errors.Is(err, core.ErrNoSpace) {
		return noRoomError{err, int64(len(claims)) * core.BlockSize}
	}
	if err != nil {
		return err
	}
	return l.files.Device.Sync()
}

func (r *recovery) writeBack(ops []diskio.Op) error {
	err := r.ledger.writeBack(ops)
	// A repair gives up blocks whose place is bad, and finds them by reading all.
	if err != nil && r.salvage && !errors.Is(err, core.ErrNoSpace) && r.ledger.files.Answers() == nil {
		r.Unverified = true
		return nil
	}
	return err
}

// noRoomError is ErrNoSpace for a pool that cannot open. Deleting its volumes is no remedy for that.
type noRoomError struct {
	cause error
	bytes int64
}

func (e noRoomError) Unwrap() error { return e.cause }

func (e noRoomError) Error() string {
	return fmt.Sprintf("the filesystem of its data is full, and the last writes before a crash wait in the intent log; nothing is lost: free %d MiB there, then try again",
		core.CeilDiv(e.bytes, 1<<20))
}

// RepairJournal reads both copies from the disk and, if either has a fault, takes a
// checkpoint that needs neither. It returns the faults.
func (l *Ledger) RepairJournal() (faults []error, err error) {
	l.checkpointMu.Lock()
	defer l.checkpointMu.Unlock()
	if err := l.resumeCheckpoint(); err != nil {
		return nil, err
	}
	j := l.tx.Journal
	for _, fault := range j.Verify(l.files.Super.Replay, Get(l, func(*Tx) journal.Position { return j.Synced })) {
		faults = append(faults, fault)
	}
	if len(faults) == 0 {
		return nil, nil
	}
	// The sync of a new frame writes the note again.
	err = l.Update(func(tx *Tx) error { tx.Journal.Add(&journal.Record{Kind: journal.Open}); return nil })
	if err == nil {
		err = l.checkpointIf(func(*Tx) bool { return true }, l.files.Commit)
	}
	for i := 0; i < len(faults) && err == nil; i++ {
		l.NoteMended(faults[i])
	}
	return faults, err
}
