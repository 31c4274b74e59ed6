package pager

import (
	"cmp"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
)

// A Mirror is a table that has each page twice. The copies lie 7.5 MiB apart in its
// file, and different pages of the directory vouch for them.
//
// Invariant: both copies change, or neither. So whichever can be read is current.
type Mirror struct {
	Pager *Pager
	Table Table
}

// Copies returns the table's pages that hold page n.
func (Mirror) Copies(n uint64) [2]uint64 {
	first := n + n/directoryEntries*directoryEntries
	return [2]uint64{first, first + directoryEntries}
}

// PageOf is the inverse of Copies.
func (Mirror) PageOf(copied uint64) uint64 {
	return copied/(2*directoryEntries)*directoryEntries + copied%directoryEntries
}

// Directory returns the page of the directory that vouches for a copy.
func (m Mirror) Directory(copied uint64) uint64 { return directoryPage(m.Table, copied) }

// End returns the number after that of the last page which is written.
func (m Mirror) End() uint64 {
	for n := m.Pager.End(m.Table); n > 0; n-- {
		if m.Pager.Written(m.Table, n-1) {
			return m.PageOf(n-1) + 1
		}
	}
	return 0
}

// Read returns the body of a page, and the faults that it has got past. It fails if
// neither copy can be read. It requires Alone.
func (m Mirror) Read(n uint64) (body []byte, faults []error, err error) {
	p := m.Pager
	for _, copied := range m.Copies(n) {
		directory := m.Directory(copied)
		_, fault := p.Get(Directory, directory)
		if fault != nil {
			faults = append(faults, fault)
			if p.RebuildDirectoryPage(directory) != nil {
				continue
			}
		}
		if r, fault := p.Get(m.Table, copied); fault != nil {
			faults = append(faults, fault)
		} else if body == nil {
			body = append(body, r.Body()...)
		}
	}
	if body == nil {
		return nil, nil, fmt.Errorf("neither copy of a page of %q can be read: %w", Names[m.Table], errors.Join(faults...))
	}
	return body, faults, nil
}

// Reserve makes sure that a page has space. Unlike Pager.Reserve it promises none while Alone.
func (m Mirror) Reserve(n uint64) error {
	p, copies := m.Pager, m.Copies(n)
	switch {
	case p.Reserved(m.Table, copies[0]) && p.Reserved(m.Table, copies[1]):
		return nil
	case p.Alone:
		return fmt.Errorf("%w: page %d of %q has none set aside", core.ErrNoSpace, copies[0], Names[m.Table])
	}
	// Replay may have changed pages that have no space. The next checkpoint cannot do without that.
	for _, id := range p.dirty {
		if k := p.frames[id].key; !p.Reserved(k.table(), k.number()) {
			return p.Reserve(k.table(), k.number())
		}
	}
	return cmp.Or(p.Reserve(m.Table, copies[0]), p.Reserve(m.Table, copies[1]))
}

// Write gives a page a new body, in a change of its own. It reads neither copy.
func (m Mirror) Write(n uint64, body []byte) error {
	p := m.Pager
	defer p.Unhold()
	if err := m.Reserve(n); err != nil {
		return err
	}
	// A checkpoint would fail for a page that the directory cannot vouch for.
	for _, copied := range m.Copies(n) {
		if _, err := p.Get(Directory, m.Directory(copied)); err != nil {
			return err
		}
	}
	for _, copied := range m.Copies(n) {
		r, err := p.HoldBlank(m.Table, copied)
		if err != nil {
			panic(fmt.Sprintf("pager: cannot hold a reserved page of %q: %v", Names[m.Table], err))
		}
		page := p.Touch(r).Body()
		clear(page[copy(page, body):])
	}
	return nil
}
