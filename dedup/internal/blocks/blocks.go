// Package blocks says of each stored block what it is, who needs it and where
// it lies, and keeps the space map and the index in step with that.
//
// It requires the ledger's lock. Each change has a Prepare method, which holds its
// pages and can fail, and must come first.
package blocks

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
)

// Table is the stored blocks.
type Table struct {
	// Index is nil in recovery and in a check.
	Index *index.Index
	// Work counts the references changed, for its owner to reset.
	Work int64
	// Backrefs are of all blocks but the Former.
	Backrefs *space.Backrefs

	pager  *pager.Pager
	space  *space.Space
	former Former
	credit int          // see Find
	begun  core.BlockID // the last page of neighbours whose next one had to be waited for
	ids
	damage
}

// State is what the superblock keeps.
type State struct {
	Damaged int64 `json:"damaged_blocks"`
	// InUse counts the IDs in use in each range of them.
	InUse  []uint16 `json:"blocks_in_use"`
	Former Former   `json:"former_blocks,omitzero"`
}

// New returns the table of a checkpoint.
func New(p *pager.Pager, s *space.Space, state State) *Table {
	t := &Table{Backrefs: space.NewBackrefs(p), pager: p, space: s, credit: maxCredit}
	t.Restore(state)
	return t
}

// State returns a copy of the current state.
func (t *Table) State() State { return State{t.damaged, append([]uint16(nil), t.inUse...), t.former} }

// Restore replaces the state.
func (t *Table) Restore(state State) {
	t.damaged, t.inUse, t.former, t.count = state.Damaged, state.InUse, state.Former, 0
	for _, n := range t.inUse {
		t.count += int64(n)
	}
}

// Entry returns a block's entry, which is zero if the ID is free.
func (t *Table) Entry(id core.BlockID) (Entry, error) {
	s := t.entrySlot(id)
	p, err := t.pager.Get(s.Table, s.Page)
	if err != nil {
		return Entry{}, err
	}
	return s.Entry(p.Page), nil
}

// Location returns where a block in use lies.
func (t *Table) Location(id core.BlockID) (core.Location, error) {
	word, err := t.locationWord(id)
	if err != nil {
		return 0, err
	}
	return core.Decode(word, id), nil
}

func (t *Table) locationWord(id core.BlockID) (uint64, error) {
	s := t.locationSlot(id)
	p, err := t.pager.Get(s.Table, s.Page)
	if err != nil {
		return 0, err
	}
	return p.Word(s.Word), nil
}

// heldEntry and heldLocationWord are for a page that is held.
func (t *Table) heldEntry(id core.BlockID) Entry {
	s := t.entrySlot(id)
	return s.Entry(t.pager.Peek(s.Table, s.Page))
}

func (t *Table) heldLocationWord(id core.BlockID) uint64 {
	s := t.locationSlot(id)
	return t.pager.Peek(s.Table, s.Page).Word(s.Word)
}

func (t *Table) setEntry(id core.BlockID, e Entry) {
	s := t.entrySlot(id)
	s.SetEntry(t.pager.Edit(s.Table, s.Page).Page, e)
}

func (t *Table) setLocation(id core.BlockID, at core.Location) {
	s := t.locationSlot(id)
	t.pager.Edit(s.Table, s.Page).SetWord(s.Word, uint64(at))
}

// Get returns a block, or the zero value if the ID is free.
func (t *Table) Get(id core.BlockID) (Block, error) {
	e, err := t.Entry(id)
	location, errLocation := t.Location(id)
	if err = core.Worse(err, errLocation); err != nil || e.Refs == 0 {
		return Block{}, err
	}
	return Block{id, location, e.Fingerprint, e.Flags}, nil
}

// GetShared is Get for those who share the lock. The zero value says nothing.
func (t *Table) GetShared(id core.BlockID) Block {
	entry, location := t.Slots(id)
	entries := t.pager.GetShared(entry.Table, entry.Page)
	locations := entries
	if location.Table != entry.Table {
		locations = t.pager.GetShared(location.Table, location.Page)
	}
	if entries == nil || locations == nil {
		return Block{}
	}
	e := entry.Entry(entries)
	if e.Refs == 0 {
		return Block{}
	}
	return Block{id, core.Decode(locations.Word(location.Word), id), e.Fingerprint, e.Flags}
}

func (t *Table) holdEntry(id core.BlockID) (Entry, error) {
	if id < FirstID || id >= 1<<core.NumberBits {
		return Entry{}, core.Damagef("block %d is out of range", id)
	}
	s := t.entrySlot(id)
	p, err := t.pager.Hold(s.Table, s.Page)
	if err != nil {
		return Entry{}, err
	}
	return s.Entry(p.Page), nil
}

// PrepareRetain requires the block to be in use.
func (t *Table) PrepareRetain(id core.BlockID) error {
	_, err := t.holdUsed(id)
	return err
}

func (t *Table) holdUsed(id core.BlockID) (Entry, error) {
	e, err := t.holdEntry(id)
	if err == nil && e.Refs == 0 {
		err = ErrFree(id)
	}
	return e, err
}

// ErrFree is the error for a block that something refers to, and that is not stored.
func ErrFree(id core.BlockID) error { return core.Damagef("block %d is mapped but free", id) }

// Retain adds a reference.
func (t *Table) Retain(id core.BlockID) {
	e := t.heldEntry(id)
	e.Refs++
	t.setEntry(id, e)
	t.Work++
}

// PrepareRelease is for a change that releases the block this many times at most.
func (t *Table) PrepareRelease(id core.BlockID, times int) error {
	e, err := t.holdUsed(id)
	if err != nil || e.Refs > uint64(times) {
		return err
	}
	return t.prepareVacate(id)
}

// prepareVacate needs no new space, also for a block that format 1 stored.
func (t *Table) prepareVacate(id core.BlockID) error {
	s := t.locationSlot(id)
	p, err := t.pager.Get(s.Table, s.Page)
	if err != nil {
		return err
	}
	word := p.Word(s.Word)
	if word != 0 {
		err = t.pager.Keep(p)
	} else {
		err = t.pager.Pin(p)
	}
	if location := core.Decode(word, id); location != core.Nowhere {
		err = core.Worse(err, t.space.Prepare(location))
	}
	return err
}

// Release drops a reference, and frees the block with its last one. The
// content is discarded if nothing replaces it.
func (t *Table) Release(id core.BlockID, discarded bool) {
	e := t.heldEntry(id)
	t.Work++
	if e.Refs != 1 {
		// A count that was too low stays at zero, for a check to find.
		e.Refs = max(e.Refs, 1) - 1
		t.setEntry(id, e)
		return
	}
	t.setEntry(id, Entry{})
	t.Index.Remove(e.Fingerprint, id)
	t.uncount(id, e)
	t.countID(id, -1)
	t.vacate(id, discarded)
}

func (t *Table) vacate(id core.BlockID, discarded bool) {
	word := t.heldLocationWord(id)
	if word != 0 {
		t.setLocation(id, 0)
	}
	if location := core.Decode(word, id); location != core.Nowhere {
		t.leave(id, location, discarded)
	}
}

func (t *Table) leave(id core.BlockID, at core.Location, discarded bool) {
	if t.space.Vacate(at, discarded); t.former.Has(id) {
		t.Backrefs.RemoveUnknown(at)
	} else {
		t.Backrefs.Remove(at)
	}
}

func (t *Table) enter(id core.BlockID, at core.Location) {
	if t.space.Occupy(at); !t.former.Has(id) {
		t.Backrefs.Add(at, id)
	}
}

func (t *Table) prepareOccupy(id core.BlockID, at core.Location) error {
	s := t.locationSlot(id)
	_, err := t.pager.Hold(s.Table, s.Page)
	if at != core.Nowhere {
		err = core.Worse(err, t.space.Prepare(at))
	}
	return err
}

func (t *Table) occupy(id core.BlockID, at core.Location) {
	t.setLocation(id, at)
	if at != core.Nowhere {
		t.enter(id, at)
	}
}

// PrepareStore returns the references that the ID has now. The caller must
// release them all before Store.
func (t *Table) PrepareStore(id core.BlockID, at core.Location) (refs uint64, err error) {
	e, err := t.holdEntry(id)
	return e.Refs, core.Worse(err, t.prepareOccupy(id, at))
}

// Store gives a free ID its content and first reference.
func (t *Table) Store(b Block) {
	e := Entry{b.Fingerprint, 1, b.Flags}
	t.setEntry(b.ID, e)
	t.Work++
	t.Index.Add(b.Fingerprint, b.ID)
	t.earn(storeCredit)
	t.recount(b.ID, e)
	t.countID(b.ID, 1)
	t.occupy(b.ID, b.Location)
}

// Overwrite gives new content to a block that has one reference, in a change of
// its own: it is Release and Store in one, at half their cost. It reports false
// if the block has more references, or none.
func (t *Table) Overwrite(b Block) (done bool, err error) {
	entry, location := t.Slots(b.ID)
	entries, err := t.pager.Hold(entry.Table, entry.Page)
	locations, errLocations := t.pager.Hold(location.Table, location.Page)
	if err = core.Worse(err, errLocations); err != nil {
		return false, err
	}
	old, from := entry.Entry(entries.Page), core.Decode(locations.Word(location.Word), b.ID)
	if old.Refs != 1 || from == core.Nowhere || b.Location == core.Nowhere {
		return false, nil
	}
	if err := core.Worse(t.space.Prepare(from), t.space.Prepare(b.Location)); err != nil {
		return false, err
	}
	e := Entry{b.Fingerprint, 1, b.Flags}
	entry.SetEntry(t.pager.Touch(entries), e)
	t.pager.Touch(locations).SetWord(location.Word, uint64(b.Location))
	t.Work += 2
	t.Index.Remove(old.Fingerprint, b.ID)
	t.Index.Add(b.Fingerprint, b.ID)
	t.earn(storeCredit)
	t.uncount(b.ID, old)
	t.recount(b.ID, e)
	t.leave(b.ID, from, false)
	t.enter(b.ID, b.Location)
	return true, nil
}

// PrepareSet requires the block to be in use.
func (t *Table) PrepareSet(b Block) error {
	if _, err := t.holdUsed(b.ID); err != nil {
		return err
	}
	return core.Worse(t.prepareVacate(b.ID), t.prepareOccupy(b.ID, b.Location))
}

// Set changes a block's flags and location. No map needs to know.
func (t *Table) Set(b Block) {
	e := t.heldEntry(b.ID)
	t.uncount(b.ID, e)
	repaired := e.Flags&^b.Flags&Damaged != 0
	e.Flags = b.Flags
	t.setEntry(b.ID, e)
	t.recount(b.ID, e)
	t.Work++
	if core.Decode(t.heldLocationWord(b.ID), b.ID) != b.Location {
		// What a move frees is not about to be needed again, as with a discard.
		t.vacate(b.ID, true)
		t.occupy(b.ID, b.Location)
	}
	if repaired {
		t.Index.Add(e.Fingerprint, b.ID)
	}
}
