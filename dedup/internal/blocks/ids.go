package blocks

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// RangeIDs are counted together. In format 1 they were the PBNs of a region.
const RangeIDs = space.RegionBlocks

// ids hands out free IDs in runs, so that blocks written together share pages.
// The counts say where to look, and the entries what is free.
type ids struct {
	inUse []uint16 // by range
	count int64
	next  core.BlockID // where the search goes on; zero to choose a range
	from  uint64       // the range at which that choice begins
}

// Count is the number of stored blocks.
func (s *ids) Count() int64 { return s.count }

// End is an ID beyond all that are in use.
func (s *ids) End() core.BlockID { return core.BlockID(len(s.inUse)) * RangeIDs }

func (s *ids) countID(id core.BlockID, change int) {
	n := uint64(id / RangeIDs)
	s.inUse = core.Extend(s.inUse, n)
	s.inUse[n] += uint16(change)
	s.count += int64(change)
	if change < 0 && n < s.from && s.roomy(n, RangeIDs/4) {
		s.from = n
	}
}

func (s *ids) roomy(n uint64, atLeast int) bool {
	free := RangeIDs - int(core.Element(s.inUse, n))
	if n == 0 {
		free -= int(FirstID)
	}
	return free >= atLeast
}

// FreeID returns an ID that is not in use, and whose pages have space. Until it
// is stored, the next call returns it again.
func (t *Table) FreeID() (core.BlockID, error) {
	for {
		if t.next == 0 {
			if err := t.chooseRange(); err != nil {
				return 0, err
			}
		}
		found, err := t.searchPage()
		if found || core.IsObstacle(err) {
			return t.next, err
		}
		if errors.Is(err, core.ErrNoSpace) {
			return t.anyFreeID(err)
		}
		// A page that cannot be read offers nothing.
		if page := pageEnd(t.next); page/RangeIDs == t.next/RangeIDs {
			t.next = page
		} else {
			t.next = 0
		}
	}
}

// chooseRange takes the lowest range with enough free IDs to be worth a search.
func (t *Table) chooseRange() error {
	for ; t.from < space.MaxRegions; t.from++ {
		if t.roomy(t.from, RangeIDs/4) {
			t.next = max(core.BlockID(t.from)*RangeIDs, FirstID)
			t.from++
			return nil
		}
	}
	t.from = 0
	return fmt.Errorf("%w: no block numbers are left", core.ErrNoSpace)
}

// searchPage moves t.next to a free ID in its page, if there is one.
func (t *Table) searchPage() (found bool, err error) {
	for id, end := t.next, min(pageEnd(t.next), 1<<core.NumberBits); id < end; id++ {
		e, err := t.Entry(id)
		if err != nil {
			return false, err
		}
		if e.Refs == 0 {
			t.next = id
			entry, location := t.Slots(id)
			if err = t.pager.Reserve(entry.Table, entry.Page); location.Table != entry.Table {
				err = core.Worse(err, t.pager.Reserve(location.Table, location.Page))
			}
			return err == nil, err
		}
	}
	return false, nil
}

// anyFreeID searches all pages that have space, on a filesystem that has no more.
func (t *Table) anyFreeID(full error) (core.BlockID, error) {
	resume := t.next
	for t.next = FirstID; t.next < t.End(); t.next = pageEnd(t.next) {
		for !t.roomy(uint64(t.next/RangeIDs), 1) { // a step for each 64 MiB, since the lock is held
			t.next += RangeIDs - t.next%RangeIDs
		}
		if s := t.entrySlot(t.next); t.next >= t.End() || !t.pager.Reserved(s.Table, s.Page) {
			continue
		}
		if found, err := t.searchPage(); found || core.IsObstacle(err) {
			t.from = min(t.from, uint64(resume/RangeIDs))
			return t.next, err
		}
	}
	t.next = resume
	return 0, full
}
