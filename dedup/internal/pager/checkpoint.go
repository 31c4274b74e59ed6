package pager

import (
	"cmp"
	"math"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// batchPages is how many pages a checkpoint copies in one hold of the lock.
const batchPages = 16

// A checkpoint waits for its writes each time that they would keep a disk that seeks busy for
// some 50 ms. That bounds what it has in the kernel's cache, and how long guests wait behind it.
const (
	seekBytes     = 1 << 20 // that such a disk transfers in the time of a seek
	writeOutBytes = 8 * seekBytes
)

// A Checkpoint writes the pages that were dirty at one instant, while changes
// go on. One runs at a time, and the next only once this one is durable.
type Checkpoint struct {
	pager      *Pager
	generation Generation
	unchanged  int          // of its pages, since it began
	pages      []frozenPage // that are yet to be written
	deltas     deltas       // that are yet to be applied
	// later are the dirty pages that it has yet to take. Writing a page changes them, in this order, so each
	// list is complete when its turn comes. It takes each once: a second writing would hit the slot that counts.
	later     []*[]frameID
	changed   [Tables]bool
	unwaited  int64 // bytes, towards writeOutBytes
	lastWrite int64 // where it ended
	buffer    []byte
	copied    bool // buffer has the first batch of pages, perhaps as their only frozen version
	mirrored  bool // that batch is of the directory, and its copy has space
}

type frozenPage struct {
	key    key
	frame  frameID
	second bool // the slot that it goes to
	empty  bool
}

// Freeze begins a checkpoint. No page on disk may have its generation yet.
func (p *Pager) Freeze(g Generation) *Checkpoint {
	c := &Checkpoint{pager: p, generation: g, pages: p.freeze(&p.dirty), deltas: p.deltas}
	c.later = []*[]frameID{&p.derived, &p.directory}
	p.frozen, p.deltas, p.running = p.frozen+len(c.deltas), deltas{}, c
	c.unchanged, p.mending = len(c.pages), false
	p.round = p.round%math.MaxUint8 + 1
	return c
}

func (p *Pager) freeze(frames *[]frameID) []frozenPage {
	pages := make([]frozenPage, len(*frames))
	for i, id := range *frames {
		p.frames[id].state = frozen
		pages[i] = frozenPage{key: p.frames[id].key, frame: id}
	}
	p.frozen, *frames = p.frozen+len(pages), (*frames)[:0]
	return pages
}

// Write makes the pages durable, and returns what the superblock needs to find
// them. The caller lacks the lock. After ErrNoSpace it may be called again, and
// after any other error there is no next checkpoint.
func (c *Checkpoint) Write() (states [Tables]State, err error) {
	p := c.pager
	if c.buffer == nil {
		c.buffer = make([]byte, batchPages*core.BlockSize)
	}
	if err := c.writeAll(); err != nil {
		return states, err
	}
	c.applyDeltas()
	for len(c.later) > 0 {
		p.locked(func() { c.pages, c.later = p.freeze(c.later[0]), c.later[1:] })
		if err := c.writeAll(); err != nil {
			return states, err
		}
	}
	p.locked(func() { p.running = nil })
	for id, t := range p.tables {
		if c.changed[id] {
			if err := t.file.Sync(); err != nil {
				return states, err
			}
			t.file.Forget()
		}
		states[id] = t.snapshot()
	}
	return states, nil
}

func (c *Checkpoint) writeAll() error {
	slices.SortFunc(c.pages, func(a, b frozenPage) int { return cmp.Compare(a.key, b.key) })
	for len(c.pages) > 0 {
		pages, n := c.pages, 1
		for n < min(len(pages), batchPages) && pages[n].key/GroupPages == pages[0].key/GroupPages {
			n++
		}
		if err := c.writeBatch(pages[:n]); err != nil {
			return err
		}
		c.pages, c.copied = pages[n:], false
	}
	return nil
}

func (c *Checkpoint) copyOf(i int) *Page { return (*Page)(c.buffer[i*core.BlockSize:]) }

// writeBatch writes pages of one group.
func (c *Checkpoint) writeBatch(batch []frozenPage) error {
	p, t := c.pager, c.pager.tables[batch[0].key.table()]
	if !c.copied {
		if err := p.Do(func() error { return c.copyBatch(t, batch) }); err != nil {
			return err
		}
		c.copied = true
	}
	for i := range batch {
		batch[i].empty = c.copyOf(i).blank(t.id)
	}
	if err := c.writeTo(t, batch); err != nil {
		return err
	}
	if t.id == Directory && c.mirrored {
		if err := c.writeTo(p.tables[DirectoryCopy], batch); err != nil {
			return err
		}
	}
	if t.id == Maps {
		c.noteRuns(batch)
	}
	p.lock.Lock()
	defer p.lock.Unlock()
	for _, page := range batch {
		c.written(t, page)
	}
	return nil
}

func (c *Checkpoint) writeTo(t *table, batch []frozenPage) error {
	for i := range batch {
		t.seal(batch[i].key.number(), c.generation, c.copyOf(i))
	}
	for i, n := 0, 1; i < len(batch); i, n = i+n, 1 {
		first := batch[i]
		if first.empty {
			continue
		}
		for i+n < len(batch) && batch[i+n] == (frozenPage{first.key + key(n), batch[i+n].frame, first.second, false}) {
			n++
		}
		if err := c.write(t, c.buffer[i*core.BlockSize:][:n*core.BlockSize], slotOffset(first.key.number(), first.second)); err != nil {
			return err
		}
	}
	return nil
}

func (c *Checkpoint) write(t *table, pages []byte, offset int64) error {
	c.changed[t.id] = true
	if _, err := t.file.WriteAt(pages, offset); err != nil {
		return core.AsNoSpace(err)
	}
	if offset > c.lastWrite || offset < c.lastWrite-groupBytes { // the kernel sorts the slots of a group
		c.unwaited += min(max(offset-c.lastWrite, c.lastWrite-offset), seekBytes)
		c.lastWrite = offset + int64(len(pages))
	}
	if c.unwaited += int64(len(pages)); c.unwaited < writeOutBytes {
		return nil
	}
	c.unwaited = 0
	defer t.file.Forget()
	return t.file.WriteOut()
}

// noteRuns may come before the nodes count as written, since their generation tells.
func (c *Checkpoint) noteRuns(batch []frozenPage) {
	for i, page := range batch {
		if runs, ok := findRuns(c.copyOf(i)); ok && !page.empty {
			_ = c.pager.Do(func() error { return c.pager.setRuns(page.key.number(), c.generation, runs) }) // a record may be left out
		}
	}
}

// copyBatch takes the frozen versions, and pins the directory page that must
// vouch for them.
func (c *Checkpoint) copyBatch(t *table, batch []frozenPage) error {
	p := c.pager
	if t.id != Directory {
		r, err := p.Get(Directory, directoryPage(t.id, batch[0].key.number()))
		if err != nil {
			return err
		}
		p.rewrite(r)
	}
	c.mirrored = t.id == Directory && p.Reserved(DirectoryCopy, batch[0].key.number())
	for i := range batch {
		page, f := &batch[i], &p.frames[batch[i].frame]
		n := page.key.number()
		page.second = t.Written.Has(n) && !t.Second.Has(n)
		if f.shadow == 0 {
			*c.copyOf(i), f.state = p.pages[page.frame], writing
		} else {
			*c.copyOf(i) = p.pages[f.shadow]
			p.frames[f.shadow].state, f.shadow = clean, 0
			p.frozen--
		}
		if t.id.hasParity() {
			p.pages[c.deltas[stripeOf(t.id, n)].frame].add(n, c.copyOf(i))
		}
	}
	return nil
}

// written makes the version that has reached the file the current one.
func (c *Checkpoint) written(t *table, page frozenPage) {
	p, n, g := c.pager, page.key.number(), c.generation
	if page.empty {
		g = 0
	}
	t.Written.Set(n, !page.empty)
	t.Second.Set(n, page.second && !page.empty)
	if t.id == Directory {
		t.Generations = core.Extend(t.Generations, n)
		t.Generations[n] = g
		t.Unprotected.Set(n, !c.mirrored)
	} else {
		directory := p.Edit(Directory, directoryPage(t.id, n))
		t.Generations = core.Extend(t.Generations, n/GroupPages)
		t.Generations[n/GroupPages] += g - directory.entry(n)
		directory.setEntry(n, g)
	}
	if f := &p.frames[page.frame]; f.state == writing {
		f.state = clean
		p.pages[page.frame].label(page.key, g)
		p.frozen--
	}
}
