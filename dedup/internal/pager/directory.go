package pager

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
)

// The directory vouches for the pages of the other tables, and the superblock
// for the directory's. One of its pages has the generations of 15 groups of one
// table, and the tables take turns.
const (
	directoryEntries = 15 * GroupPages
	directoryStride  = 8 // leaves room for more tables
)

func directoryPage(t Table, n uint64) uint64 { return n/directoryEntries*directoryStride + uint64(t) }

func (p *Page) entry(n uint64) Generation {
	return Generation(core.LE.Uint32(p.Body()[n%directoryEntries*4:]))
}

func (p *Page) setEntry(n uint64, g Generation) {
	core.LE.PutUint32(p.Body()[n%directoryEntries*4:], uint32(g))
}

// current returns the version of a written page that counts.
func (p *Pager) current(t *table, n uint64) (version, error) {
	v := version{offset: slotOffset(n, t.Second.Has(n))}
	if t.id == Directory {
		v.generation = core.Element(t.Generations, n)
		return v, nil
	}
	r, err := p.Get(Directory, directoryPage(t.id, n))
	if err == nil {
		v.generation = r.entry(n)
	}
	return v, err
}

// Offset returns where the current version of a written page lies in its file.
func (p *Pager) Offset(t Table, n uint64) int64 { return slotOffset(n, p.tables[t].Second.Has(n)) }

// Written reports whether a page was more than zeros at the last checkpoint.
func (p *Pager) Written(t Table, n uint64) bool { return p.tables[t].Written.Has(n) }

// End returns a page number beyond all that are written.
func (p *Pager) End(t Table) uint64 { return uint64(len(p.tables[t].Written)) * 8 }

// RebuildDirectoryPage derives page n of the directory from the pages that it
// vouches for. If those of a group do not add up to the superblock's sum, any
// of them may be stale, so none gets its generation. It requires Alone.
func (p *Pager) RebuildDirectoryPage(n uint64) error {
	var rebuilt, page Page
	if Table(n%directoryStride) >= Directory {
		return p.Replace(Directory, n, &rebuilt)
	}
	t, first := p.tables[n%directoryStride], n/directoryStride*directoryEntries
	for group := first / GroupPages; group < (first+directoryEntries)/GroupPages; group++ {
		var sum Generation
		for i := group * GroupPages; i < (group+1)*GroupPages; i++ {
			if !t.Written.Has(i) {
				continue
			}
			if err := t.read(i, p.Offset(t.id, i), &page); err == nil {
				rebuilt.setEntry(i, page.generation())
				sum += page.generation()
			} else if !errors.Is(err, core.ErrDamaged) {
				return err
			}
		}
		if sum != core.Element(t.Generations, group) {
			t.disown(group, &rebuilt)
		}
	}
	return p.Replace(Directory, n, &rebuilt)
}

// disown gives the written pages of a group a generation that they do not have.
func (t *table) disown(group uint64, directory *Page) {
	const never = ^Generation(0)
	t.Generations = core.Extend(t.Generations, group)
	t.Generations[group] = 0
	for i := group * GroupPages; i < (group+1)*GroupPages; i++ {
		if t.Written.Has(i) {
			directory.setEntry(i, never)
			t.Generations[group] += never
		}
	}
}
