package pager

import (
	"cmp"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
)

// Records is a table whose owner keeps all of it in memory, and writes whole pages. Nothing
// can be derived of them, so beside having parity each is there twice: in both halves of a
// group, and in two stripes.
type Records struct {
	Pager *Pager
	Table Table
}

const halfGroup = GroupPages / 2

// RecordPages returns the two pages of the table that have page n of its Records.
func RecordPages(n uint64) [2]uint64 {
	first := n / halfGroup * GroupPages
	return [...]uint64{first + n%halfGroup, first + halfGroup + (n+1)%halfGroup}
}

// RecordsIn is the inverse of RecordPages.
func RecordsIn(page uint64) uint64 {
	return page/GroupPages*halfGroup + (page-page%GroupPages/halfGroup)%halfGroup
}

// End returns the number after that of the last page which is written.
func (r Records) End() uint64 {
	n := core.CeilDiv(r.Pager.End(r.Table), GroupPages) * halfGroup
	for n > 0 && !r.Pager.Written(r.Table, RecordPages(n - 1)[0]) {
		n--
	}
	return n
}

// Read returns the body of a page, and mends either copy from the other. It requires Alone.
func (r Records) Read(n uint64) ([]byte, error) {
	// No repair can begin without these pages.
	p, pages := r.Pager, RecordPages(n)
	directory := directoryPage(r.Table, pages[0])
	if _, fault := p.Get(Directory, directory); errors.Is(fault, core.ErrDamaged) {
		if err := p.RebuildDirectoryPage(directory); err != nil {
			return nil, err
		}
		p.Rebuilt(fault)
	}
	var content Page
	var faults [len(pages)]error
	for i, number := range pages {
		var page Ref
		if page, faults[i] = p.Get(r.Table, number); faults[i] == nil {
			content = *page.Page
		}
	}
	switch fault := cmp.Or(faults[:]...); {
	case fault == nil:
	case faults[0] == nil || faults[1] == nil:
		if err := r.replace(n, &content); err != nil {
			return nil, err
		}
		p.mending = true
		p.Rebuilt(fault)
	case errors.Is(faults[1], core.ErrUnreadable): // that may pass, so a repair must not give the page up
		return nil, faults[1]
	default:
		return nil, fault
	}
	return content.Body(), nil
}

// Reserve makes sure that a page has space. Unlike Pager.Reserve it promises none while Alone.
func (r Records) Reserve(n uint64) error {
	p, pages := r.Pager, RecordPages(n)
	switch {
	case p.Reserved(r.Table, pages[0]) && p.Reserved(r.Table, pages[1]):
		return nil
	case p.Alone:
		return fmt.Errorf("%w: page %d of %q has none set aside", core.ErrNoSpace, pages[0], Names[r.Table])
	}
	// Replay may have changed pages that have no space. The next checkpoint cannot do without that.
	for _, id := range p.dirty {
		if k := p.frames[id].key; !p.Reserved(k.table(), k.number()) {
			return p.Reserve(k.table(), k.number())
		}
	}
	return core.Worse(p.Reserve(r.Table, pages[0]), p.Reserve(r.Table, pages[1]))
}

// Write gives a page a new body, in a change of its own.
func (r Records) Write(n uint64, body []byte) error {
	if err := r.Reserve(n); err != nil {
		return err
	}
	var page Page
	copy(page.Body(), body)
	return r.replace(n, &page)
}

// replace changes both copies or neither, so all that it could have to wait for comes first.
func (r Records) replace(n uint64, content *Page) error {
	p, pages := r.Pager, RecordPages(n)
	defer p.Unhold()
	directory, err := p.Get(Directory, directoryPage(r.Table, pages[0]))
	if err == nil {
		err = p.Pin(directory)
	}
	for _, number := range pages {
		_, errHold := p.Hold(r.Table, number)
		err = core.Worse(err, obstacleOnly(errHold))
	}
	for i := 0; i < len(pages) && err == nil; i++ {
		var page Ref
		if page, err = p.HoldAny(r.Table, pages[i]); err == nil {
			copy(p.Touch(page).Body(), content.Body())
		}
	}
	return err
}
