package blocks

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// Formats 1 and 2 kept entries of three words in one table, and locations in another.
const (
	formerWords   = entryWords - 1
	FormerPerPage = pager.PageWords / formerWords
)

// Former is the IDs that are still kept that way. They are used where they are, so
// an upgrade needs neither time nor space before the pool is served.
type Former struct {
	From core.BlockID `json:"from"`
	To   core.BlockID `json:"to"`
}

// Has reports whether id is among them.
func (f Former) Has(id core.BlockID) bool { return id < f.To && id >= f.From }

// Empty reports whether the pool needs the former tables no longer.
func (f Former) Empty() bool { return f.From >= f.To }

// FormerSlots is Slots for those formats.
func FormerSlots(id core.BlockID) (entry, location Slot) {
	return Slot{pager.Blocks, uint64(id) / FormerPerPage, uint64(id) % FormerPerPage * formerWords},
		Slot{pager.Locations, uint64(id) / pager.PageWords, uint64(id) % pager.PageWords}
}

// Former returns what Upgrade has yet to do.
func (t *Table) Former() Former { return t.former }

// Upgrade moves a page's worth of entries out of the former tables, in a change of its own.
// It needs no record in the journal, since records mean the same before and after.
func (t *Table) Upgrade() error {
	defer t.pager.Unhold()
	first, end := t.former.From, min(pageEnd(t.former.From), t.former.To)
	var entries [PerPage]Entry
	var words [PerPage]uint64
	var placed [PerPage]bool
	var err error
	for id := first; id < end && (err == nil || core.IsObstacle(err)); id++ {
		var errOne error
		entries[id-first], words[id-first], errOne = t.prepareUpgrade(id)
		// A back reference is only advice, so a lost page of those holds nothing up.
		if at := core.Decode(words[id-first], id); errOne == nil && entries[id-first].Refs > 0 && at.PBN() != 0 {
			errPlace := t.Backrefs.Prepare(at)
			if placed[id-first] = errPlace == nil; core.IsObstacle(errPlace) {
				errOne = errPlace
			}
		}
		err = core.Worse(err, errOne)
	}
	if err != nil {
		return err
	}
	for id := first; id < end; id++ {
		e, word := entries[id-first], words[id-first]
		if word != 0 {
			t.setLocation(id, 0)
		}
		if e == (Entry{}) {
			continue
		}
		t.setEntry(id, Entry{})
		entry, location := Slots(id)
		page := t.pager.Edit(entry.Table, entry.Page).Page
		entry.SetEntry(page, e)
		page.SetWord(location.Word, uint64(core.Decode(word, id)))
		if placed[id-first] {
			t.Backrefs.Add(core.Decode(word, id), id)
		}
	}
	if t.former.From = end; t.former.Empty() {
		t.former = Former{}
	}
	return nil
}

func (t *Table) prepareUpgrade(id core.BlockID) (e Entry, word uint64, err error) {
	hold := func(s Slot) {
		_, errHold := t.pager.Hold(s.Table, s.Page)
		err = core.Worse(err, errHold)
	}
	entry, location := FormerSlots(id)
	e, err = t.Entry(id)
	word, errWord := t.locationWord(id)
	if err = core.Worse(err, errWord); word != 0 {
		hold(location)
	}
	if e != (Entry{}) {
		to, _ := Slots(id)
		hold(entry)
		hold(to)
	}
	return e, word, err
}
