package dedup

import (
	"cmp"
	"errors"
	"math/bits"
	"slices"

	"vhost-dedup/internal/base/offheap"
)

// spareFrames covers the pages that one record can change beyond the budget:
// the references of a full node at each level, and the space of a full leaf.
const spareFrames = (mapHeight + 3) * pageWords

// pageKey is a table in the top byte and a page number below it.
type pageKey uint64

func keyOf(t tableID, n uint64) pageKey { return pageKey(t)<<56 | pageKey(n) }
func (k pageKey) table() tableID        { return tableID(k >> 56) }
func (k pageKey) number() uint64        { return uint64(k) & (1<<56 - 1) }

// noPage is the key of a frame that holds nothing.
const noPage = ^pageKey(0)

type frameState uint8

const (
	frameClean   frameState = iota
	frameDirty              // changed since the last checkpoint began
	frameFrozen             // belongs to the running checkpoint
	frameWriting            // frozen, and a copy is on its way to the file
)

// frameID indexes pager.frames. Zero means none.
type frameID uint32

type frame struct {
	key    pageKey
	next   frameID // in its hash chain
	state  frameState
	recent bool
}

// pager caches metadata pages within a budget. It requires Pool.mu.
//
// Invariant: only clean pages are evicted, and only a checkpoint cleans a page.
// So the files never hold part of a change, and a page from modify stays valid
// for the whole record. A page from get is valid until the next call.
type pager struct {
	tables [tableCount]*table
	pages  []page
	frames []frame
	chains []frameID
	budget int
	loaded int
	hand   frameID
	dirty  []frameID
	frozen int // frames that the running checkpoint has yet to write
}

func newPager(tables [tableCount]*table, budget int) (*pager, error) {
	order := bits.Len(uint(budget)) + 1
	p := &pager{tables: tables, budget: budget}
	var errPages, errFrames, errChains error
	p.pages, errPages = offheap.Make[page](1 + budget + spareFrames)
	p.frames, errFrames = offheap.Make[frame](1 + budget + spareFrames)
	p.chains, errChains = offheap.Make[frameID](1 << order)
	if err := errors.Join(errPages, errFrames, errChains); err != nil {
		p.free()
		return nil, err
	}
	offheap.PreferHugePages(p.pages)
	return p, nil
}

func (p *pager) free() {
	offheap.Free(p.pages)
	offheap.Free(p.frames)
	offheap.Free(p.chains)
	p.pages, p.frames, p.chains = nil, nil, nil
}

// pinned counts the pages that cannot be evicted.
func (p *pager) pinned() int { return len(p.dirty) + p.frozen }

// chain keeps the pages of a table side by side, so that a small pool's chains
// fit the processor's cache.
func (p *pager) chain(key pageKey) *frameID {
	size := uint64(len(p.chains))
	return &p.chains[(key.number()+uint64(key.table())*(size/uint64(tableCount)))&(size-1)]
}

func (p *pager) find(key pageKey) frameID {
	id := *p.chain(key)
	for id != 0 && p.frames[id].key != key {
		id = p.frames[id].next
	}
	return id
}

// fetch returns the frame of a page, reading it if it is absent and wanted.
func (p *pager) fetch(key pageKey, read bool) (frameID, error) {
	if id := p.find(key); id != 0 {
		p.frames[id].recent = true
		return id, nil
	}
	id := p.vacate()
	if read {
		if err := p.tables[key.table()].read(key.number(), &p.pages[id]); err != nil {
			p.frames[id] = frame{key: noPage}
			return 0, err
		}
	}
	chain := p.chain(key)
	p.frames[id], *chain = frame{key: key, next: *chain}, id
	return id, nil
}

// vacate returns an unused frame, evicting by the clock algorithm.
func (p *pager) vacate() frameID {
	if p.loaded < p.budget || p.pinned() == p.loaded {
		p.loaded++
		return frameID(p.loaded)
	}
	for {
		p.hand = p.hand%frameID(p.loaded) + 1
		f := &p.frames[p.hand]
		if f.state != frameClean || f.recent {
			f.recent = false
			continue
		}
		if f.key != noPage {
			link := p.chain(f.key)
			for *link != p.hand {
				link = &p.frames[*link].next
			}
			*link = f.next
		}
		return p.hand
	}
}

// get returns a page for reading.
func (p *pager) get(t tableID, n uint64) (*page, error) {
	id, err := p.fetch(keyOf(t, n), true)
	return &p.pages[id], err
}

// modify returns a page for changing.
func (p *pager) modify(t tableID, n uint64) (*page, error) {
	id, err := p.fetch(keyOf(t, n), true)
	if err == nil && p.frames[id].state != frameDirty {
		err = p.soil(id)
	}
	return &p.pages[id], err
}

// blank returns a page for changing, zeroed without reading it.
func (p *pager) blank(t tableID, n uint64) (*page, error) {
	id, err := p.fetch(keyOf(t, n), false)
	if err == nil && p.frames[id].state != frameDirty {
		err = p.soil(id)
	}
	if err == nil {
		clear(p.pages[id][:])
	}
	return &p.pages[id], err
}

// soil makes a frame dirty, first saving the version that a checkpoint needs.
func (p *pager) soil(id frameID) error {
	f := &p.frames[id]
	if f.state == frameFrozen {
		t, n := p.tables[f.key.table()], f.key.number()
		t.seal(n, &p.pages[id])
		if _, err := t.file.WriteAt(p.pages[id][:], t.offset(n)); err != nil {
			return err
		}
	}
	if f.state != frameClean {
		p.frozen--
	}
	f.state = frameDirty
	p.dirty = append(p.dirty, id)
	return nil
}

// frozenPage is a page that a checkpoint must write.
type frozenPage struct {
	frame  frameID
	key    pageKey
	offset int64
}

// freeze hands the dirty pages to a checkpoint.
func (p *pager) freeze() []frozenPage {
	list := make([]frozenPage, len(p.dirty))
	for i, id := range p.dirty {
		f := &p.frames[id]
		t := p.tables[f.key.table()]
		t.switchSlot(f.key.number())
		f.state = frameFrozen
		list[i] = frozenPage{id, f.key, t.offset(f.key.number())}
	}
	p.frozen, p.dirty = len(list), p.dirty[:0]
	return list
}

func sortInFileOrder(list []frozenPage) {
	slices.SortFunc(list, func(a, b frozenPage) int {
		return cmp.Or(cmp.Compare(a.key.table(), b.key.table()), cmp.Compare(a.offset, b.offset))
	})
}

// copyFrozen copies into buf the leading pages of list that are still frozen
// and adjacent in their file, and returns their number.
func (p *pager) copyFrozen(list []frozenPage, buf []byte) int {
	n := 0
	for ; n < min(len(list), len(buf)/BlockSize); n++ {
		fp := list[n]
		if p.frames[fp.frame].state != frameFrozen || fp.key.table() != list[0].key.table() ||
			fp.offset != list[0].offset+int64(n)*BlockSize {
			break
		}
		p.frames[fp.frame].state = frameWriting
		copy(buf[n*BlockSize:], p.pages[fp.frame][:])
	}
	return n
}

// written notes that the copies of these pages have reached their file.
func (p *pager) written(list []frozenPage) {
	for _, fp := range list {
		if f := &p.frames[fp.frame]; f.state == frameWriting {
			f.state = frameClean
			p.frozen--
		}
	}
}
