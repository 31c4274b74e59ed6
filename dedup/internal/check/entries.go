package check

import (
	"bytes"
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// auditedPage is a page as it is, and as it should be.
type auditedPage struct {
	stored, right pager.Page
	damage        error
}

func (p *auditedPage) agrees() bool { return bytes.Equal(p.stored.Body(), p.right.Body()) }

// auditWindow checks the pages of the IDs from first to end, whose references are counted in refs.
func (a *blockAudit) auditWindow(first, end core.BlockID, refs []uint64) error {
	for id := first; id < min(end, a.Blocks.Former().To); id += pager.PageWords {
		if err := errors.Join(a.auditFormer(id, refs[id-first:][:pager.PageWords]), a.advance(0)); err != nil {
			return err
		}
	}
	for id := first; id < end; id += blocks.PerPage {
		slot, _ := blocks.Slots(id)
		if err := errors.Join(a.auditEntries(slot, id, refs[id-first:][:blocks.PerPage], nil), a.advance(int64(min(end-id, blocks.PerPage)))); err != nil {
			return err
		}
	}
	return nil
}

// auditFormer checks the blocks of one page of locations, and of three of the former entries.
func (a *blockAudit) auditFormer(first core.BlockID, refs []uint64) (err error) {
	_, slot := blocks.FormerSlots(first)
	var locations auditedPage
	if locations.stored, locations.damage, err = a.read(slot.Table, slot.Page); err != nil {
		return err
	}
	for i := core.BlockID(0); i < pager.PageWords; i += blocks.FormerPerPage {
		entry, _ := blocks.FormerSlots(first + i)
		if err := a.auditEntries(entry, first+i, refs[i:][:blocks.FormerPerPage], &locations); err != nil {
			return err
		}
	}
	switch {
	case locations.damage != nil:
		a.found("%v; a repair looks for its blocks by their fingerprints", locations.damage)
	case !locations.agrees():
		a.found("blocks %d to %d: their locations disagree with the maps", first, first+pager.PageWords-1)
	default:
		return nil
	}
	return a.replace(slot.Table, slot.Page, &locations.right)
}

// auditEntries checks the page that begins with block first. Without locations, it has those itself.
func (a *blockAudit) auditEntries(page blocks.Slot, first core.BlockID, refs []uint64, locations *auditedPage) (err error) {
	var entries auditedPage
	if entries.stored, entries.damage, err = a.read(page.Table, page.Page); err != nil {
		return err
	}
	if locations == nil {
		if locations = &entries; entries.damage != nil {
			a.noteRemainder(page.Page)
		}
	}
	unknown := 0
	for i, want := range refs {
		id := first + core.BlockID(i)
		entry, location := a.Blocks.Slots(id)
		if entry.Table != page.Table {
			continue
		}
		e := entry.Entry(&entries.stored)
		if a.generous && id < a.Blocks.End() {
			want = max(want, e.Refs)
		}
		if want == 0 {
			continue
		}
		// The location of a block that was freed may be another's by now.
		word := locations.stored.Word(location.Word)
		at := core.Decode(word, id)
		if locations.damage != nil || e.Refs == 0 && entries.damage == nil || !a.take(at) {
			word, at = uint64(core.Nowhere), core.Nowhere
			a.nowhere++
		}
		if e.Refs == 0 {
			unknown++
			if e, err = a.rehash(id, at); err != nil {
				return err
			}
		}
		if e.Refs = want; at == core.Nowhere {
			e.Flags |= blocks.Damaged
		}
		entry.SetEntry(&entries.right, e)
		locations.right.SetWord(location.Word, word)
		a.state.Damaged += int64(e.Flags & blocks.Damaged)
		a.state.InUse[id/blocks.RangeIDs]++
	}
	switch last := first + core.BlockID(len(refs)) - 1; {
	case unknown > 0 && locations == &entries:
		a.found("blocks %d to %d: %d entries are lost; a repair gives up the blocks that it cannot find", first, last, unknown)
	case unknown > 0 && a.Unverified:
		a.found("blocks %d to %d: %d fingerprints are lost; a repair gives those blocks up, since the data is in doubt", first, last, unknown)
	case unknown > 0:
		a.found("blocks %d to %d: %d fingerprints are lost; a repair takes them from the data, unverified", first, last, unknown)
	case entries.damage != nil:
		a.found("%v", entries.damage)
	case entries.agrees():
		return nil
	case locations.damage == nil:
		a.found("blocks %d to %d: their entries disagree with the maps", first, last)
	}
	return a.replace(page.Table, page.Page, &entries.right)
}
