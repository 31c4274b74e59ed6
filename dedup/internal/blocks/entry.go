package blocks

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// An entry is four words: the fingerprint, then 48 bits of references under 16
// bits of flags, then the location. A free block's is zero.
const (
	entryWords = 4
	PerPage    = pager.PageWords / entryWords
	refBits    = 48

	// FirstID is that of format 1, whose IDs were PBNs.
	FirstID = core.BlockID(256)
)

// Flags are a block's. The numbers are part of the format.
type Flags uint16

const (
	// Damaged says that the last read of the block failed.
	Damaged Flags = 1 << iota
	// Collides says that other content has this fingerprint, so it proves nothing
	// about a copy from elsewhere.
	Collides
	// Placed says that the block was laid out in the order of a volume. While
	// others share it, none of them moves it into its own order.
	Placed
	// Tried says that it is compressed, or is not worth compressing.
	Tried
)

// ClaimsData reports whether r is true only if its block reached the device.
func ClaimsData(r *journal.Record) bool {
	return r.Kind == journal.Store || r.Kind == journal.SetBlock && Flags(r.Flags)&Damaged == 0
}

// Entry says what a block is.
type Entry struct {
	Fingerprint core.Fingerprint
	Refs        uint64 // words of map leaves; a shared leaf counts once
	Flags       Flags
}

// Block is a stored block as a reader needs it. The zero value is a hole.
type Block struct {
	ID          core.BlockID
	Location    core.Location
	Fingerprint core.Fingerprint
	Flags       Flags
}

// A Slot is where an entry begins, or where a location is.
type Slot struct {
	Table      pager.Table
	Page, Word uint64
}

// Entry takes an entry from the slot's page.
func (s Slot) Entry(p *pager.Page) Entry {
	tail := p.Word(s.Word + 2)
	return Entry{core.Fingerprint(p.Body()[8*s.Word:]), tail & (1<<refBits - 1), Flags(tail >> refBits)}
}

// SetEntry puts an entry into the slot's page.
func (s Slot) SetEntry(p *pager.Page, e Entry) {
	copy(p.Body()[8*s.Word:], e.Fingerprint[:])
	p.SetWord(s.Word+2, e.Refs|uint64(e.Flags)<<refBits)
}

// Slots returns where a block's entry and location belong in this format.
func Slots(id core.BlockID) (entry, location Slot) {
	page, word := uint64(id)/PerPage, uint64(id)%PerPage*entryWords
	return Slot{pager.Entries, page, word}, Slot{pager.Entries, page, word + entryWords - 1}
}

// Slots returns where they are now.
func (t *Table) Slots(id core.BlockID) (entry, location Slot) {
	if t.former.Has(id) {
		return FormerSlots(id)
	}
	return Slots(id)
}

func (t *Table) entrySlot(id core.BlockID) Slot {
	s, _ := t.Slots(id)
	return s
}

func (t *Table) locationSlot(id core.BlockID) Slot {
	_, s := t.Slots(id)
	return s
}

// pageEnd returns the first ID of the page after that of id.
func pageEnd(id core.BlockID) core.BlockID { return id - id%PerPage + PerPage }

// WarmEntry prefetches a block's entry.
func (t *Table) WarmEntry(id core.BlockID) {
	s := t.entrySlot(id)
	if p := t.pager.Peek(s.Table, s.Page); p != nil {
		entry := p.Body()[8*s.Word:]
		prefetch.Slice(entry[:1])
		prefetch.Slice(entry[(entryWords-1)*8-1:][:1])
	}
}

// WarmRelease prefetches what freeing a block will change beyond its entry and location.
func (t *Table) WarmRelease(id core.BlockID) {
	entry, location := t.Slots(id)
	if p := t.pager.Peek(entry.Table, entry.Page); p != nil {
		t.Index.WarmChange(core.Fingerprint(p.Body()[8*entry.Word:]))
	}
	if p := t.pager.Peek(location.Table, location.Page); p != nil {
		at := core.Decode(p.Word(location.Word), id)
		t.space.Warm(at)
		t.Backrefs.Warm(at)
	}
}

// WarmLocation prefetches a block's location.
func (t *Table) WarmLocation(id core.BlockID) {
	s := t.locationSlot(id)
	if p := t.pager.Peek(s.Table, s.Page); p != nil {
		prefetch.Value(&p.Body()[8*s.Word])
	}
}
