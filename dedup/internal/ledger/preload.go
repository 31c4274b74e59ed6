package ledger

import (
	"vhost-dedup/dedup/internal/journal"
)

// preloadRecords are taken together, if memory has room for their pages. The more there are, the
// closer together those lie.
const preloadRecords = 8192

// A preloader reads, many at a time, the pages that replay is about to need one at a time.
// It is for the journal of an earlier format, which kept no copies of them.
type preloader struct {
	ledger  *Ledger
	scanner *journal.Scanner // apart from replay's, whose frame it would overwrite
	done    journal.Position
	records []journal.Record
}

// newPreloader returns nil if replay needs none.
func (l *Ledger) newPreloader() *preloader {
	if l.tx.Blocks.Former().Empty() {
		return nil
	}
	return &preloader{ledger: l, scanner: l.tx.Journal.Scanner()}
}

// before is called for each frame. What it cannot read is left for replay to report.
func (p *preloader) before(at journal.Point) {
	if p == nil || at.Position < p.done {
		return
	}
	p.records = p.records[:0]
	for f, err := range p.scanner.Frames(at) {
		if err != nil || len(p.records) >= min(preloadRecords, p.ledger.tx.Pager.Budget()/8+1) {
			break
		}
		for record, err := range f.Records() {
			if err == nil && (record.Kind == journal.Store || record.Kind == journal.Share || record.Kind == journal.SetBlock) {
				p.records = append(p.records, *record)
			}
		}
		p.done = f.End
	}
	p.ledger.Preload(func(tx *Tx) {
		for i := range p.records {
			record := &p.records[i]
			if v := tx.Catalog.Get(record.Volume); v != nil {
				_, _ = tx.Resolve(v, record.LBN)
			}
			_, _ = tx.Blocks.Get(record.Block)
		}
	})
}
