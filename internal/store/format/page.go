package format

import (
	"slices"
	"sort"
)

// A version is a tree of three levels of pages. The entries of level 0 are
// blocks, and those of the others are pages of the level below.
const (
	Fanout   = 1 << fanoutBits
	TopLevel = 2
	MaxPage  = 1 + Fanout*runSize

	fanoutBits = 12
	runSize    = 2 + 2 + len(PackID{}) + 2
)

// EntryBlocks returns how many blocks of a volume an entry of a level covers.
func EntryBlocks(level int) int64 { return 1 << (level * fanoutBits) }

// Run is Count entries from Start on that have consecutive ordinals of one pack.
type Run struct {
	Start, Count uint16
	At           Location
}

// Page holds its runs in order. Entries in no run are holes.
type Page struct {
	Level int
	Runs  []Run
}

// At returns an entry.
func (p Page) At(entry int) Location {
	i := sort.Search(len(p.Runs), func(i int) bool { return int(p.Runs[i].Start) > entry }) - 1
	if i < 0 || entry >= int(p.Runs[i].Start+p.Runs[i].Count) {
		return Location{}
	}
	return p.Runs[i].At.Plus(entry - int(p.Runs[i].Start))
}

// Entries is a page while it is being changed.
type Entries [Fanout]Location

// Load sets the entries to those of p.
func (e *Entries) Load(p Page) {
	clear(e[:])
	for _, r := range p.Runs {
		for i := range int(r.Count) {
			e[int(r.Start)+i] = r.At.Plus(i)
		}
	}
}

// Page joins the entries into runs.
func (e *Entries) Page(level int) Page {
	p := Page{Level: level}
	for i, at := range e {
		switch {
		case at.IsHole():
		case i > 0 && at == e[i-1].Plus(1):
			p.Runs[len(p.Runs)-1].Count++
		default:
			p.Runs = append(p.Runs, Run{uint16(i), 1, at})
		}
	}
	p.Runs = slices.Clone(p.Runs) // caches keep it, and pay for any spare room
	return p
}

// Encode returns the content of the page's frame.
func (p Page) Encode() []byte {
	b := append(make([]byte, 0, 1+len(p.Runs)*runSize), byte(p.Level))
	for _, r := range p.Runs {
		b = le.AppendUint16(le.AppendUint16(b, r.Start), r.Count)
		b = le.AppendUint16(append(b, r.At.Pack[:]...), uint16(r.At.Ordinal))
	}
	return b
}

// ParsePage undoes Encode.
func ParsePage(b []byte) (Page, error) {
	if len(b) > MaxPage || len(b)%runSize != 1 || b[0] > TopLevel {
		return Page{}, ErrMalformed
	}
	p := Page{int(b[0]), make([]Run, len(b)/runSize)}
	next := 0
	for i := range p.Runs {
		entry := b[1+i*runSize:]
		r := Run{le.Uint16(entry), le.Uint16(entry[2:]), Location{PackID(entry[4:]), Ordinal(le.Uint16(entry[16:]))}}
		end := int(r.Start) + int(r.Count)
		if int(r.Start) < next || r.Count == 0 || end > Fanout || r.At.IsHole() || int(r.At.Ordinal)+int(r.Count) > MaxOrdinals {
			return Page{}, ErrMalformed
		}
		p.Runs[i], next = r, end
	}
	return p, nil
}
