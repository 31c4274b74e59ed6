package ledger

import (
	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/pager"
)

// WarmUp has the background read the maps and entries of a small pool, once. On a disk that
// seeks, that takes about as long as the misses of one cold read in order would.
func (l *Ledger) WarmUp() { l.upkeep.warmUp.Wake() }

func (l *Ledger) warmUp() background.Next {
	var ends [pager.Tables]uint64
	l.Exclusive(func(tx *Tx) {
		maps, entries := tx.Pager.End(pager.Maps), tx.Pager.End(pager.Entries)
		if maps+entries <= min(2*tx.Limits.EagerIndexPages, uint64(tx.Pager.Budget()/2)) {
			ends[pager.Maps], ends[pager.Entries] = maps, entries
		}
	})
	for t, end := range ends {
		for n := uint64(0); n < end && l.scheduler.Err() == nil; n++ {
			_ = l.Do(func(tx *Tx) (err error) { // the read that needs a page reports its damage
				if tx.Pager.Written(pager.Table(t), n) {
					_, err = tx.Pager.Get(pager.Table(t), n)
				}
				l.upkeep.Grown(tx)
				return err
			})
		}
	}
	return background.Never
}
