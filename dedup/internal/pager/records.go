package pager

import (
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
)

// Records is a table whose owner keeps all of it in memory, and writes whole pages.
type Records struct {
	Pager *Pager
	Table Table
}

// End returns the number after that of the last page which is written.
func (r Records) End() uint64 {
	n := r.Pager.End(r.Table)
	for n > 0 && !r.Pager.Written(r.Table, n-1) {
		n--
	}
	return n
}

// Read returns the body of a page, which is valid as long as a Ref. It requires Alone.
func (r Records) Read(n uint64) ([]byte, error) {
	// No repair can begin without these pages.
	p, directory := r.Pager, directoryPage(r.Table, n)
	if _, fault := p.Get(Directory, directory); errors.Is(fault, core.ErrDamaged) {
		if err := p.RebuildDirectoryPage(directory); err != nil {
			return nil, err
		}
		p.Rebuilt(fault)
	}
	page, err := p.Get(r.Table, n)
	if err != nil {
		return nil, err
	}
	return page.Body(), nil
}

// Reserve makes sure that a page has space. Unlike Pager.Reserve it promises none while Alone.
func (r Records) Reserve(n uint64) error {
	p := r.Pager
	switch {
	case p.Reserved(r.Table, n):
		return nil
	case p.Alone:
		return fmt.Errorf("%w: page %d of %q has none set aside", core.ErrNoSpace, n, Names[r.Table])
	}
	// Replay may have changed pages that have no space. The next checkpoint cannot do without that.
	for _, id := range p.dirty {
		if k := p.frames[id].key; !p.Reserved(k.table(), k.number()) {
			return p.Reserve(k.table(), k.number())
		}
	}
	return p.Reserve(r.Table, n)
}

// Write gives a page a new body, in a change of its own.
func (r Records) Write(n uint64, body []byte) error {
	if err := r.Reserve(n); err != nil {
		return err
	}
	var page Page
	copy(page.Body(), body)
	return r.Pager.Replace(r.Table, n, &page)
}
