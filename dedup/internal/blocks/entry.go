package blocks

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// An entry is three words: the fingerprint, then 48 bits of references under 16
// bits of flags. A free block's entry is zero, and so is its location.
const (
	entryWords = 3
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

func entryPage(id core.BlockID) uint64    { return uint64(id) / PerPage }
func locationPage(id core.BlockID) uint64 { return uint64(id) / pager.PageWords }
func locationWord(id core.BlockID) uint64 { return uint64(id) % pager.PageWords }

// ReadEntry takes a block's entry from its page.
func ReadEntry(p *pager.Page, id core.BlockID) Entry {
	at := uint64(id) % PerPage * entryWords
	tail := p.Word(at + 2)
	return Entry{core.Fingerprint(p.Body()[8*at:]), tail & (1<<refBits - 1), Flags(tail >> refBits)}
}

// WriteEntry puts a block's entry into its page.
func WriteEntry(p *pager.Page, id core.BlockID, e Entry) {
	at := uint64(id) % PerPage * entryWords
	copy(p.Body()[8*at:], e.Fingerprint[:])
	p.SetWord(at+2, e.Refs|uint64(e.Flags)<<refBits)
}

// WarmEntry prefetches a block's entry.
func (t *Table) WarmEntry(id core.BlockID) {
	if p := t.pager.Peek(pager.Blocks, entryPage(id)); p != nil {
		entry := p.Body()[uint64(id)%PerPage*entryWords*8:]
		prefetch.Slice(entry[:1])
		prefetch.Slice(entry[entryWords*8-1:][:1])
	}
}

// WarmRelease prefetches what freeing a block will change beyond its entry and location.
func (t *Table) WarmRelease(id core.BlockID) {
	if p := t.pager.Peek(pager.Blocks, entryPage(id)); p != nil {
		t.Index.WarmChange(core.Fingerprint(p.Body()[uint64(id)%PerPage*entryWords*8:]))
	}
	if p := t.pager.Peek(pager.Locations, locationPage(id)); p != nil {
		t.space.Warm(core.Decode(p.Word(locationWord(id)), id))
	}
}

// WarmLocation prefetches a block's location.
func (t *Table) WarmLocation(id core.BlockID) {
	if p := t.pager.Peek(pager.Locations, locationPage(id)); p != nil {
		prefetch.Value(&p.Body()[8*locationWord(id)])
	}
}
