package check

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// Of two lost pages of entries in one stripe, parity still relates each entry to its counterpart. The
// blocks are among the data that no entry claims. So for each of those, the relation gives a fingerprint
// and a location, and if the data has that block too, or they are zero, both entries are found.

// maxRemainders bounds the stripes that one repair solves.
const maxRemainders = 1024

// noteRemainder comes before a lost page of entries is replaced.
func (a *blockAudit) noteRemainder(page uint64) {
	if !a.options.Repair || len(a.remainders) == maxRemainders {
		return
	}
	if r := a.Pager.Remainder(pager.Entries, page); r != nil {
		a.remainders = append(a.remainders, r)
	}
}

// A candidate is an entry's fingerprint and location, in words.
type candidate [3]uint64

// solveRemainders gives blocks their fingerprints back, by which findLost then finds them.
func (a *blockAudit) solveRemainders() error {
	if len(a.remainders) == 0 {
		return nil
	}
	candidates := map[candidate]bool{{}: true}
	err := a.searchData(func(at core.Location, fp core.Fingerprint) error {
		if len(candidates) < maxLost {
			candidates[candidate{core.LE.Uint64(fp[:]), core.LE.Uint64(fp[8:]), uint64(at)}] = true
		}
		return nil
	})
	for _, r := range a.remainders {
		for i := uint64(0); i < blocks.PerPage && err == nil; i++ {
			err = a.solve(r, i, candidates)
		}
	}
	return err
}

func (a *blockAudit) solve(r *pager.Remainder, i uint64, candidates map[candidate]bool) error {
	entry, location := blocks.Slots(core.BlockID(i))
	for first := range candidates {
		second := candidate{r.Second(entry.Word, first[0]), r.Second(entry.Word+1, first[1]), r.Second(location.Word, first[2])}
		if !candidates[second] {
			continue
		}
		for page, found := range [...]candidate{first, second} {
			if err := a.setFingerprint(core.BlockID(r.Pages[page]*blocks.PerPage+i), found); err != nil {
				return err
			}
		}
		break
	}
	return a.advance(0)
}

func (a *blockAudit) setFingerprint(id core.BlockID, found candidate) error {
	defer a.Pager.Unhold()
	slot, _ := blocks.Slots(id)
	entries, err := a.Pager.Hold(slot.Table, slot.Page)
	if err != nil {
		return err
	}
	if e := slot.Entry(entries.Page); e.Refs > 0 && found != (candidate{}) {
		core.LE.AppendUint64(core.LE.AppendUint64(e.Fingerprint[:0], found[0]), found[1])
		slot.SetEntry(a.Pager.Touch(entries), e)
	}
	return nil
}
