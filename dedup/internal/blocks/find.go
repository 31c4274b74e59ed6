package blocks

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// Neighbours push recent entries out of the index, and take time under the lock. So
// they are paid for from a credit, in entries, which a run of duplicates more than
// earns back, and lone ones do not.
const (
	neighbours  = 2 * PerPage
	maxCredit   = 4 * neighbours
	matchCredit = 4
	storeCredit = 1
)

func (t *Table) earn(credit int) { t.credit = min(t.credit+credit, maxCredit) }

// Find returns a block with this fingerprint that is not known to be damaged,
// or zero. The index only suggests; a suggestion that cannot be confirmed costs
// space, not correctness. So the only errors are obstacles.
func (t *Table) Find(fp core.Fingerprint) (core.BlockID, Flags, error) {
	id, flags, sampled, err := t.confirm(fp)
	if id != 0 {
		t.earn(matchCredit)
	}
	if sampled && t.credit >= neighbours {
		if err := t.indexNeighbours(entryPage(id)); core.IsObstacle(err) {
			return 0, 0, err
		}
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
func (t *Table) indexNeighbours(page uint64) error {
	if err := t.IndexPage(page + 1); core.IsObstacle(err) {
		// The writes that follow need not wait. The match stays in the sample for its next attempt.
		if page != t.begun {
			t.begun, t.credit = page, t.credit-PerPage
			_ = t.IndexPage(page)
		}
		return err
	}
	if t.credit -= PerPage; page != t.begun {
		t.credit -= PerPage
	}
	return t.indexPage(page, t.Index.Renew)
}

// IndexPage makes the blocks of one page of entries known to Find and FindDamaged.
func (t *Table) IndexPage(n uint64) error { return t.indexPage(n, t.Index.Add) }

func (t *Table) indexPage(n uint64, add func(core.Fingerprint, core.BlockID)) error {
	if !t.pager.Written(pager.Blocks, n) && t.pager.Peek(pager.Blocks, n) == nil {
		return nil
	}
	p, err := t.pager.Get(pager.Blocks, n)
	if err != nil {
		return err
	}
	for id := core.BlockID(n * PerPage); id < core.BlockID((n+1)*PerPage); id++ {
		if e := ReadEntry(p.Page, id); e.Refs > 0 {
			add(e.Fingerprint, id)
			t.list(id, e)
		}
	}
	t.Index.Publish()
	return nil
}
