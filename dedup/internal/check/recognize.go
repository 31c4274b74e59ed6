package check

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
)

// samples bounds the blocks that Recognize reads for the checkpoint, and for the journal.
const samples = 1024

// Recognize reports whether the data holds any block where the pool has put it. It
// takes a ledger that has been loaded and not recovered, and writes nothing.
func Recognize(p Pool) (bool, error) {
	tx := p.Ledger.Alone()
	holds := func(at core.Location, want core.Fingerprint) bool {
		fp, found, _ := p.Bytes.Identify(at) // another may be readable
		return found && fp == want
	}
	// They are spread out, since what destroyed the labels may have gone on.
	step, n := tx.Blocks.Count()/samples+1, int64(0)
	for id := blocks.FirstID; id < tx.Blocks.End(); id++ {
		b, err := tx.Blocks.Get(id)
		if err != nil && !errors.Is(err, core.ErrDamaged) {
			return false, err
		}
		if b.Location.PBN() == 0 {
			continue
		}
		if n++; n%step == 0 && holds(b.Location, b.Fingerprint) {
			return true, nil
		}
	}
	left := samples
	for frame, err := range tx.Journal.Scanner().Frames(p.Files.Super.Replay) {
		if errors.Is(err, core.ErrUnreadable) {
			return false, err
		}
		if frame == nil {
			break
		}
		for r, err := range frame.Records() {
			if err != nil || r.Kind != journal.Store || left == 0 {
				continue
			}
			if left--; holds(r.Location, r.Fingerprint) {
				return true, nil
			}
		}
	}
	return false, nil
}
