package ledger

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// giveUpStranded follows the replay of all before a gap. The records beyond it cannot be
// applied, but they tell where the volumes' content is outdated. Those blocks become errors.
// Only then are the frames erased, so that a repair which is cut short finds them again.
func (r *replay) giveUpStranded(scanner *journal.Scanner, chain journal.Chain) error {
	r.at = chain.End
	// They come in no order, and an error is the safer outcome.
	for _, giveUp := range []func(*journal.Record) error{r.unmapStranded, r.loseStranded} {
		err := scanner.Stranded(chain, func(f *journal.Frame) error {
			for record, err := range f.Records() {
				if err == nil && r.Catalog.Get(record.Volume) != nil {
					err = giveUp(record)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := r.ledger.CheckpointAt(chain.End); err != nil {
		return err
	}
	return r.Journal.Erase(scanner, chain)
}

func (r *replay) unmapStranded(record *journal.Record) error {
	if record.Kind != journal.Unmap {
		return nil
	}
	return r.unmap(record.Volume, core.Span{Lo: record.LBN, Hi: record.LBN + record.Count})
}

func (r *replay) loseStranded(record *journal.Record) error {
	v := r.Catalog.Get(record.Volume)
	if record.Kind != journal.Store && record.Kind != journal.Share || record.LBN.Offset() >= v.Size {
		return nil
	}
	return r.step(func() error { return r.point(v, record.LBN, maps.Lost) })
}
