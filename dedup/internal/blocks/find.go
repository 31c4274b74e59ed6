package blocks

import "vhost-dedup/dedup/internal/core"

// Neighbours push recent entries out of the index, and take time under the lock. So
// they are paid for from a credit, in entries, which a run of duplicates more than
// earns back, and lone ones do not.
const (
	neighbours  = 2 * PerPage
	maxCredit   = 4 * neighbours
	matchCredit = 4
	storeCredit = 1

	// Only matches earn more than maxCredit. It goes to pages up to maxDistance
	// away on both sides, a few for each match in the sample.
	maxSurplus   = 24 * PerPage
	maxDistance  = 32 * PerPage
	furtherPages = 8
)

func (t *Table) earn(credit int) { t.credit = max(t.credit, min(t.credit+credit, maxCredit)) }

// Find returns a block with this fingerprint that is not known to be damaged,
// or zero. The index only suggests; a suggestion that cannot be confirmed costs
// space, not correctness. So the only errors are obstacles.
func (t *Table) Find(fp core.Fingerprint) (core.BlockID, Flags, error) {
	id, flags, sampled, err := t.confirm(fp)
	if id != 0 {
		t.credit = min(t.credit+matchCredit, maxCredit+maxSurplus)
	}
	if sampled && t.credit >= neighbours {
		if err := t.indexNeighbours(id - id%PerPage); core.IsObstacle(err) {
			return 0, 0, err
		}
		t.indexFurther(id - id%PerPage)
	}
	return id, flags, err
}

func (t *Table) confirm(fp core.Fingerprint) (_ core.BlockID, _ Flags, sampled bool, _ error) {
	for id, sampled := range t.Index.Candidates(fp) {
		e, err := t.Entry(id)
		if core.IsObstacle(err) {
			return 0, 0, false, err
		}
		if e.Refs > 0 && e.Fingerprint == fp && e.Flags&Damaged == 0 {
			return id, e.Flags, sampled, nil
		}
	}
	return 0, 0, false, nil
}

// indexNeighbours follows a match in the index's sample, which has forgotten most of
// the blocks that were stored with that one. The next page keeps its own part of the
// sample, so that a match there brings the page after it in time.
func (t *Table) indexNeighbours(page core.BlockID) error {
	if _, err := t.IndexFrom(page + PerPage); core.IsObstacle(err) {
		// The writes that follow need not wait. The match stays in the sample for its next attempt.
		if page != t.begun {
			t.begun, t.credit = page, t.credit-PerPage
			_, _ = t.IndexFrom(page)
		}
		return err
	}
	if t.credit -= PerPage; page != t.begun {
		t.credit -= PerPage
	}
	return t.indexPage(page, t.Index.Renew)
}

// indexFurther serves a copy that has the same files in another order. Each of its runs
// would otherwise be stored again as far as its first match in the sample. It reads nothing,
// but the pager reads a whole group for two misses.
func (t *Table) indexFurther(page core.BlockID) {
	left := furtherPages
	for distance := core.BlockID(PerPage); distance <= maxDistance; distance += PerPage {
		for _, other := range []core.BlockID{page - min(distance, page), page + PerPage + distance} {
			if left == 0 || t.credit < maxCredit {
				return
			}
			if t.forgotten(other) {
				left, t.credit = left-1, t.credit-PerPage
				_, _ = t.IndexFrom(other)
			}
		}
	}
}

// forgotten reports whether a page is in memory, and the index lacks its last block.
func (t *Table) forgotten(page core.BlockID) bool {
	for id := page + PerPage - 1; id > page; id-- {
		s := t.entrySlot(id)
		p := t.pager.Peek(s.Table, s.Page)
		if p == nil {
			return false
		}
		if e := s.Entry(p); e.Refs > 0 {
			known := false
			for candidate, sampled := range t.Index.Candidates(e.Fingerprint) {
				known = known || candidate == id && !sampled
			}
			return !known
		}
	}
	return false
}

// IndexFrom makes the blocks from an ID to the end of its page known to Find and
// FindDamaged. It returns where to go on after any error but an obstacle.
func (t *Table) IndexFrom(id core.BlockID) (next core.BlockID, err error) {
	return pageEnd(id), t.indexPage(id, t.Index.Add)
}

func (t *Table) indexPage(first core.BlockID, add func(core.Fingerprint, core.BlockID)) error {
	defer t.Index.Publish()
	for id := first; id < pageEnd(first); id++ {
		if s := t.entrySlot(id); !t.pager.Written(s.Table, s.Page) && t.pager.Peek(s.Table, s.Page) == nil {
			continue
		}
		e, err := t.Entry(id)
		if err != nil {
			return err
		}
		if e.Refs > 0 {
			add(e.Fingerprint, id)
			t.list(id, e)
		}
	}
	return nil
}
