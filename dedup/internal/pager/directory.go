package pager

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
)

// The directory vouches for the pages of the other tables, and the superblock
// for the directory's. One of its pages has the generations of 15 groups of one
// table, and the first eight tables take turns. The directory needs no turn of its
// own, so the later tables share that.
const (
	directoryEntries = 15 * GroupPages
	directoryStride  = 8
	laterTables      = 4
)

func directoryPage(t Table, n uint64) uint64 {
	turn := n / directoryEntries
	if t >= directoryStride {
		turn, t = turn*laterTables+uint64(t-directoryStride), Directory
	}
	return turn*directoryStride + uint64(t)
}

// vouchedFor is the inverse of directoryPage. The table may not exist.
func vouchedFor(page uint64) (t Table, first uint64) {
	t, turn := Table(page%directoryStride), page/directoryStride
	if t == Directory {
		t, turn = directoryStride+Table(turn%laterTables), turn/laterTables
	}
	return t, turn * directoryEntries
}

func (p *Page) entry(n uint64) Generation {
	return Generation(core.LE.Uint32(p.Body()[n%directoryEntries*4:]))
}

func (p *Page) setEntry(n uint64, g Generation) {
	core.LE.PutUint32(p.Body()[n%directoryEntries*4:], uint32(g))
}

// current returns the version of a written page that counts.
func (p *Pager) current(t *table, n uint64) (version, error) {
	v := version{number: n, offset: slotOffset(n, t.Second.Has(n))}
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

// versions returns those of the written pages in a range, but for the pages that a
// damaged directory leaves without one. The error of that comes with the others.
func (p *Pager) versions(t *table, first, end uint64) (found []version, fault error) {
	for n := first; n < end; n++ {
		if !t.Written.Has(n) {
			continue
		}
		v, err := p.current(t, n)
		switch {
		case err == nil:
			found = append(found, v)
		case core.IsObstacle(err):
			return nil, err
		default:
			fault, n = err, n+directoryEntries-1-n%directoryEntries
		}
	}
	return found, fault
}

// known is current for when no page may be loaded. It reports false if one would have to be.
func (p *Pager) known(t *table, n uint64) (version, bool) {
	if !t.Written.Has(n) || t.id != Directory && p.Peek(Directory, directoryPage(t.id, n)) == nil {
		return version{}, false
	}
	v, _ := p.current(t, n)
	return v, true
}

// Offset returns where the current version of a written page lies in its file.
func (p *Pager) Offset(t Table, n uint64) int64 {
	return slotOffset(n, p.tables[t.original()].Second.Has(n))
}

// Written reports whether a page was more than zeros at the last checkpoint.
func (p *Pager) Written(t Table, n uint64) bool { return p.tables[t.original()].Written.Has(n) }

// End returns a page number beyond all that are written.
func (p *Pager) End(t Table) uint64 { return uint64(len(p.tables[t.original()].Written)) * 8 }

// RebuildDirectoryPage derives page n of the directory from the pages that it
// vouches for. If those of a group do not add up to the superblock's sum, any
// of them may be stale, so none gets its generation. It requires Alone.
func (p *Pager) RebuildDirectoryPage(n uint64) error {
	var rebuilt, page Page
	id, first := vouchedFor(n)
	if id >= DirectoryCopy {
		return p.Replace(Directory, n, &rebuilt)
	}
	t := p.tables[id]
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
