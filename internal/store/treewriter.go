package store

import (
	"context"
	"errors"
	"fmt"

	"vhost-dedup/internal/store/format"
)

// maxHeldRuns bounds the finished leaves that are held back so that they lie
// together in a pack, where one request gets many.
const maxHeldRuns = 16 << 10

var errParentPage = errors.New("the parent's manifest cannot be read, so the next push will be whole")

// A treeWriter applies ascending changes to a parent's tree. It has one page of
// each level open, and writes only the pages that change.
type treeWriter struct {
	packReader *packReader
	writer     *packWriter
	top        format.Location

	open     [format.TopLevel + 1]openPage
	held     []heldLeaf
	heldRuns int
}

type openPage struct {
	isOpen, changed bool
	number          int64           // among the pages of its level
	from            format.Location // the parent's
	entries         *format.Entries
}

type heldLeaf struct {
	number int64
	page   format.Page
}

// entry opens the pages down to a level, and returns a block's entry there.
func (t *treeWriter) entry(ctx context.Context, level int, block int64) (*format.Location, error) {
	p, number := &t.open[level], block/format.EntryBlocks(level+1)
	if !p.isOpen || p.number != number {
		if err := t.close(ctx, level); err != nil {
			return nil, err
		}
		at := &t.top
		var err error
		if level < format.TopLevel {
			if at, err = t.entry(ctx, level+1, block); err != nil {
				return nil, err
			}
		}
		page, err := t.packReader.page(ctx, *at, level)
		if errors.Is(err, ErrDamaged) {
			return nil, fmt.Errorf("%w: %w", errParentPage, err)
		} else if err != nil {
			return nil, err
		}
		if p.entries == nil {
			p.entries = new(format.Entries)
		}
		p.entries.Load(page)
		p.isOpen, p.changed, p.number, p.from = true, false, number, *at
	}
	return &p.entries[block/format.EntryBlocks(level)%format.Fanout], nil
}

func (t *treeWriter) setEntry(ctx context.Context, level int, block int64, at format.Location) error {
	entry, err := t.entry(ctx, level, block)
	if err == nil && *entry != at {
		*entry, t.open[level].changed = at, true
	}
	return err
}

// punch makes holes, and reads no page that they cover whole.
func (t *treeWriter) punch(ctx context.Context, first, end int64) error {
	for first < end {
		level := format.TopLevel
		for first%format.EntryBlocks(level) != 0 || first+format.EntryBlocks(level) > end {
			level--
		}
		if err := t.setEntry(ctx, level, first, format.Location{}); err != nil {
			return err
		}
		first += format.EntryBlocks(level)
	}
	return nil
}

// close writes the open page of a level, and those below it.
func (t *treeWriter) close(ctx context.Context, level int) error {
	if level > 0 {
		if err := t.close(ctx, level-1); err != nil {
			return err
		}
		if err := t.writeLeaves(ctx); err != nil {
			return err
		}
	}
	p := &t.open[level]
	changed := p.isOpen && p.changed
	if p.isOpen = false; !changed {
		return nil
	}
	t.packReader.pages.demote(p.from) // or frequent pushes would fill the cache with pages of the past
	page := p.entries.Page(level)
	if level > 0 {
		return t.write(ctx, p.number, page)
	}
	t.held = append(t.held, heldLeaf{p.number, page})
	if t.heldRuns += len(page.Runs) + 1; t.heldRuns < maxHeldRuns {
		return nil
	}
	return t.writeLeaves(ctx)
}

func (t *treeWriter) writeLeaves(ctx context.Context) error {
	for _, leaf := range t.held {
		if err := t.write(ctx, leaf.number, leaf.page); err != nil {
			return err
		}
	}
	t.held, t.heldRuns = nil, 0
	return nil
}

// write stores a page, and enters it in the one above, which is still open.
func (t *treeWriter) write(ctx context.Context, number int64, page format.Page) (err error) {
	var at format.Location
	if len(page.Runs) > 0 {
		at, err = t.writer.addPage(ctx, page)
	}
	if page.Level == format.TopLevel {
		t.top = at
	} else {
		above := &t.open[page.Level+1]
		above.entries[number%format.Fanout], above.changed = at, true
	}
	return err
}

func (t *treeWriter) finish(ctx context.Context) (format.Location, error) {
	err := t.close(ctx, format.TopLevel)
	return t.top, err
}
