package ledger

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
)

// restored is the journal after restore.
type restored struct {
	journal.Chain
	scanner *journal.Scanner
	remains *intentlog.Remains
	gap     bool // follows the chain, and has been accepted
}

// restore comes before replay. It durably gives the journal the frames that only its spare
// or the intent log has, and the data the blocks that only the intent log has.
func (l *Ledger) restore(data Data, how Recovery) (r restored, err error) {
	remains, err := l.Intents.Scan()
	if err != nil {
		return r, err
	}
	r.scanner, r.remains = l.tx.Journal.Scanner(), remains
	r.scanner.Entries = remains
	r.Chain, err = r.scanner.End(l.files.Super.Replay)
	if r.gap = how.AcceptGap && errors.Is(err, journal.ErrGap); err != nil && !r.gap {
		return r, err
	}
	faults, err := l.tx.Journal.Mend(r.scanner, r.Chain)
	if err == nil {
		err = l.restoreBlocks(data, r, how)
	}
	if err != nil {
		return r, err
	}
	for _, fault := range faults {
		l.JournalFaults = append(l.JournalFaults, fault)
	}
	l.reportMended(l.JournalFaults)
	if l.files.Spare == nil || l.files.Intents == nil {
		l.log.Warn("the pool's filesystem had no room for the journal's spare or for the intent log; make room, then restart the daemon")
	}
	return r, nil
}

// closeRemains comes once no recovery will need the log's unreadable pages, since it overwrites them.
func (l *Ledger) closeRemains(remains *intentlog.Remains) {
	remains.Close()
	for _, bad := range remains.Unreadable {
		fault := fmt.Errorf("page %d of the intent log cannot be read: %w", bad.Offset/core.BlockSize, bad.Cause)
		l.JournalFaults = append(l.JournalFaults, fault)
		l.NoteMended(fault)
	}
}

// restoreBlocks overwrites nothing that is needed: a place is reused only once a
// durable frame says that its record is synced.
func (l *Ledger) restoreBlocks(data Data, chain restored, how Recovery) error {
	var claims []intentlog.Claim
	var last core.PBN
	for f, err := range chain.scanner.Frames(chain.From) {
		if err != nil {
			return err
		}
		if f.Start.Position < chain.Synced {
			continue
		}
		for r, err := range f.Records() {
			if err != nil {
				return err
			}
			if place := r.Location.PBN(); r.LogPage != 0 && l.tx.Space.Contains(place) {
				claims = append(claims, intentlog.Claim{Page: r.LogPage, Place: place, Fingerprint: r.Fingerprint})
				last = max(last, place)
			}
		}
	}
	if len(claims) == 0 {
		return nil
	}
	if err := l.files.Reach(last); err != nil {
		return err
	}
	err := chain.remains.Restore(claims, data.Fingerprint, func(ops []diskio.Op) error {
		err := l.writeBack(ops)
		// A repair gives up blocks whose place is bad, and finds them by reading all.
		if err != nil && how.Salvage && !errors.Is(err, core.ErrNoSpace) && l.files.Answers() == nil {
			l.tx.Unverified = true
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return l.files.Device.Sync()
}

func (l *Ledger) reportMended(faults []error) {
	for _, fault := range faults {
		l.NoteMended(fault)
	}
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
	if err == nil {
		l.reportMended(faults)
	}
	return faults, err
}
