package files

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
)

// grows reports whether the data is a file that the pool extends, so that no
// capacity tells how long it must be.
func (f *Files) grows() bool { return f.Super.Capacity == 0 && !f.Device.Mode().Block }

// checkReach makes sure that data which grows has the blocks before end.
func (f *Files) checkReach(end core.PBN, adopt bool) error {
	size, err := f.Device.Size()
	switch {
	case err != nil || size >= end.Offset() || !f.grows():
		return err
	case !adopt:
		return fmt.Errorf("%w: it is cut short, at %d bytes of %d", ErrDataMismatch, size, end.Offset())
	}
	f.Super.Unverified = true
	f.extendTo = max(f.extendTo, core.CeilDiv(end.Offset(), space.ExtentBytes)*space.ExtentBytes)
	return nil
}

// syncedReach returns how far the data has grown since the checkpoint: the block
// after the last that the journal knows to be durable. It passes over damage to
// the journal and locations that are none, which recovery reports.
func (f *Files) syncedReach() (reach core.PBN, err error) {
	if !f.grows() {
		return 0, nil
	}
	s := f.Super
	// The reach grows with each of these frames. Only later ones tell which are synced.
	type growth struct {
		at    journal.Position
		reach core.PBN
	}
	grown, synced := []growth{{at: -1}}, s.Replay.Position
	for frame, err := range journal.New(f.Journal, s.JournalSize, s.Seed(), s.Replay).Scanner().Frames(s.Replay) {
		if errors.Is(err, journal.ErrGap) {
			break
		} else if err != nil {
			return 0, err
		}
		for record, err := range frame.Records() {
			if err == nil && blocks.ClaimsData(record) && record.Location.PBN() >= space.FirstBlock {
				reach = max(reach, record.Location.End())
			}
		}
		if reach > grown[len(grown)-1].reach {
			grown = append(grown, growth{frame.Start.Position, reach})
		}
		for synced = max(synced, frame.Synced); len(grown) > 1 && grown[1].at < synced; {
			grown = grown[1:]
		}
	}
	return grown[0].reach, nil
}
