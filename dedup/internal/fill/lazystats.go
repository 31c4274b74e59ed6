package fill

import (
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/volume"
)

// Waiting counts the parts of a volume's requests that wait for its remote.
func (l *Filler) Waiting(v *volume.Volume) (parts int64) {
	f := l.fetcherOf(v.Current().Backing)
	if f == nil {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range f.fetches {
		for _, w := range t.waiters {
			if w.Volume() == v.ID {
				parts++
			}
		}
	}
	return parts
}

// Fetched counts the blocks of the backings that volumes still depend on.
func (l *Filler) Fetched() (blocks int64) {
	l.Ledger.Shared(func(tx *ledger.Tx) {
		for _, f := range l.fetchers {
			if f.ctx.Err() == nil {
				blocks += f.backing.State(tx).Root.Mapped
			}
		}
	})
	return blocks
}
