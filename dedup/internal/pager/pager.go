// Package pager keeps the pool's tables on disk, and some of their pages in
// memory.
//
// Its methods require the lock that New was given, and never wait for the disk,
// unless they say otherwise. A change has two steps. First it holds every page
// that it will touch, which can end in an obstacle; [Pager.Do] removes that
// without the lock. Then it edits them, which cannot fail.
//
// Invariant: only clean pages are evicted, and only a checkpoint cleans a page.
// So the files never hold part of a change.
package pager

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"sync"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/internal/base/offheap"
)

const (
	// maxHeld covers one change: the references of a full node at each level of a
	// map, and a little more.
	maxHeld = 5 * PageWords
	// spareFrames lie beyond the budget, for the last change that was admitted.
	// Each page that it edits may leave a copy for a checkpoint, and a change of parity.
	spareFrames = 3*maxHeld + 2*GroupPages

	// PageMemory is what a page of the budget costs.
	PageMemory = core.BlockSize + 64
)

// key is a table in the top byte and a page number below it.
type key uint64

func keyOf(t Table, n uint64) key { return key(t)<<56 | key(n) }
func (k key) table() Table        { return Table(k >> 56) }
func (k key) number() uint64      { return uint64(k) & (1<<56 - 1) }

// group is the key of the first page in k's group.
func (k key) group() key { return k - k%GroupPages }

// noPage is the key of a frame that cannot be looked up.
const noPage = ^key(0)

type frameState uint8

const (
	clean   frameState = iota
	dirty              // changed since the last checkpoint began
	frozen             // belongs to the running checkpoint
	writing            // frozen, and a copy is on its way to the file
)

// frameID indexes Pager.frames. Zero means none.
type frameID uint32

type frame struct {
	key      key
	next     frameID // in its hash chain
	shadow   frameID // the version that the running checkpoint has yet to write
	heldIn   uint32  // the last change that held it
	state    frameState
	recent   bool
	madeUp   bool  // from Runs, and unchanged since
	copiedIn uint8 // the last round in which Copies took it
}

// Pager caches pages within a budget.
type Pager struct {
	// Alone is set while nothing else uses the pool. Calls then do their own I/O,
	// and meet no obstacle.
	Alone bool
	// Thorough reads map nodes from their own pages even where Runs has them.
	Thorough bool
	// Copies is nil unless the pool keeps those.
	Copies *Copies
	Mender

	lock   sync.Locker
	tables [Tables]*table
	pages  []Page
	frames []frame
	chains []frameID
	budget int
	loaded int
	hand   frameID

	dirty     []frameID
	derived   []frameID // the dirty pages of those tables, which a checkpoint takes next
	directory []frameID // and its own, which it takes last
	deltas    deltas
	running   *Checkpoint // until it has written everything
	frozen    int         // frames that the running checkpoint has yet to write
	change    uint32      // counts calls of Unhold
	round     uint8       // changes with each checkpoint; never zero
	held      int
	evictions uint64
	owed      []key // tables and groups that count as reserved while Alone

	ahead        readAhead
	expanded     expandedNodes
	loader       *loader
	light, heavy chan struct{} // see loader
	spaceMu      sync.Mutex    // orders reserving and trimming; comes before lock
}

// New returns a pager for the tables as a checkpoint left them. The seed ties
// their checksums to one pool, and the budget is in pages.
func New(lock sync.Locker, files [Tables]diskio.File, states [Tables]State, seed uint32, budget int) (*Pager, error) {
	p := &Pager{lock: lock, budget: budget, change: 1, round: 1, light: make(chan struct{}, lightLoaders), heavy: make(chan struct{}, 1)}
	p.deltas, p.ahead = deltas{}, newReadAhead()
	p.Mender = Mender{pager: p, Rebuilt: func(error) {}, Rewritten: func() {}}
	for id, file := range files {
		t := &table{id: Table(id), file: file, seed: seed}
		if t.id == Parity { // its pages do not say which table they are of
			t.seed = ^seed
		}
		if p.tables[id] = t; file == nil {
			continue
		}
		t.State = states[id]
		size, err := file.Size()
		if err != nil {
			return nil, err
		}
		for group := range uint64(core.CeilDiv(size, groupBytes)) {
			t.taken.Set(group, true)
		}
	}
	var errPages, errFrames, errChains error
	p.pages, errPages = offheap.Make[Page](1 + budget + spareFrames)
	p.frames, errFrames = offheap.Make[frame](1 + budget + spareFrames)
	p.chains, errChains = offheap.Make[frameID](2 << bits.Len(uint(budget)))
	if err := errors.Join(errPages, errFrames, errChains); err != nil {
		p.Free()
		return nil, err
	}
	offheap.PreferHugePages(p.pages)
	return p, nil
}

// Free releases the memory.
func (p *Pager) Free() {
	offheap.Free(p.pages)
	offheap.Free(p.frames)
	offheap.Free(p.chains)
	p.pages, p.frames, p.chains = nil, nil, nil
}

// Budget is the number of pages that memory should hold at most.
func (p *Pager) Budget() int { return p.budget }

// Loaded is the number that it has room for now.
func (p *Pager) Loaded() int { return p.loaded }

// Dirty counts the pages that wait for the next checkpoint.
func (p *Pager) Dirty() int { return len(p.dirty) + len(p.derived) + len(p.directory) + len(p.deltas) }

// Pinned counts the pages that only a checkpoint lets go. The caller begins a
// change only while they are within the budget.
func (p *Pager) Pinned() int { return p.Dirty() + p.frozen }

// Changed counts the pages that replay would have to hold: those that have changed since the last
// checkpoint that is whole.
func (p *Pager) Changed() int {
	if p.running == nil {
		return p.Pinned()
	}
	return max(p.Pinned(), p.Dirty()+p.running.unchanged)
}

// Evictions changes whenever a Ref may have become invalid.
func (p *Pager) Evictions() uint64 { return p.evictions }

// Ref is a page in memory. It is valid until the next call that may load a
// page or, once it is held, until Unhold.
type Ref struct {
	*Page
	frame frameID
}

// chain keeps the pages of a table side by side, so that a small pool's chains
// fit the processor's cache.
func (p *Pager) chain(k key) *frameID {
	size := uint64(len(p.chains))
	return &p.chains[(k.number()+uint64(k.table())*(size/uint64(Tables)))&(size-1)]
}

func (p *Pager) find(k key) frameID {
	id := *p.chain(k)
	for id != 0 && p.frames[id].key != k {
		id = p.frames[id].next
	}
	return id
}

// Peek returns a page if it is in memory, or nil.
func (p *Pager) Peek(t Table, n uint64) *Page {
	if id := p.find(keyOf(t, n)); id != 0 {
		return &p.pages[id]
	}
	return nil
}

// GetShared is Get for those who share the lock. It returns nil where Get would
// have to load the page, or note its use.
func (p *Pager) GetShared(t Table, n uint64) *Page {
	if id := p.find(keyOf(t, n)); id != 0 && p.frames[id].recent {
		return &p.pages[id]
	}
	return nil
}

// Get returns a page for reading.
func (p *Pager) Get(t Table, n uint64) (Ref, error) {
	if id := p.find(keyOf(t, n)); id != 0 {
		p.frames[id].recent = true
		return Ref{&p.pages[id], id}, nil
	}
	return p.load(keyOf(t, n))
}

// Hold returns a page that stays in memory until Unhold, and may be edited.
func (p *Pager) Hold(t Table, n uint64) (Ref, error) {
	r, err := p.Get(t, n)
	if err == nil {
		err = p.Keep(r)
	}
	return r, err
}

// HoldAny is Hold for a page whose content does not matter, except to its parity. One
// that is lost becomes a page of zeros.
func (p *Pager) HoldAny(t Table, n uint64) (Ref, error) {
	if t != Directory { // a checkpoint would fail for a page that the directory cannot vouch for
		if _, err := p.Get(Directory, directoryPage(t, n)); err != nil {
			return Ref{}, err
		}
	}
	r, err := p.Get(t, n)
	if err == nil {
		return r, p.Keep(r)
	}
	if err = cmp.Or(obstacleOnly(err), p.Reserve(t, n)); err == nil && t.hasParity() && !p.unprotected(stripeOf(t, n)) {
		err = p.recomputeParity(stripeOf(t, n))
	}
	if err != nil {
		return Ref{}, err
	}
	r = p.getBlank(keyOf(t, n))
	p.rewrite(r)
	return r, nil
}

func (p *Pager) getBlank(k key) Ref {
	if id := p.find(k); id != 0 {
		p.frames[id].recent = true
		return Ref{&p.pages[id], id}
	}
	r := p.install(k)
	clear(r.Page[:])
	return r
}

// Keep is Hold for a page that the caller has.
func (p *Pager) Keep(r Ref) error {
	f := &p.frames[r.frame]
	if f.state == dirty {
		return nil
	}
	if err := p.Reserve(f.key.table(), f.key.number()); err != nil {
		return err
	}
	return p.Pin(r)
}

// Pin keeps a page in memory until Unhold, for reading only.
func (p *Pager) Pin(r Ref) error {
	f := &p.frames[r.frame]
	if f.state == dirty || f.heldIn == p.change {
		return nil
	}
	if p.held == maxHeld {
		return core.Damagef("one change touches more than %d pages", maxHeld)
	}
	f.heldIn = p.change
	p.held++
	return nil
}

// Unhold ends a change, whether or not it was made.
func (p *Pager) Unhold() {
	if p.held > 0 {
		p.change, p.held = max(p.change+1, 1), 0
	}
}

// Edit returns a held page for changing. Any other is a bug in the caller.
func (p *Pager) Edit(t Table, n uint64) Ref {
	id := p.find(keyOf(t, n))
	if id == 0 {
		panic(fmt.Sprintf("pager: page %d of %q is not in memory", n, Names[t]))
	}
	r := Ref{&p.pages[id], id}
	p.Touch(r)
	return r
}

// Touch is Edit for a page that the caller has.
func (p *Pager) Touch(r Ref) *Page {
	if f := &p.frames[r.frame]; f.state != dirty {
		if f.heldIn != p.change {
			panic(fmt.Sprintf("pager: page %d of %q is not held", f.key.number(), Names[f.key.table()]))
		}
		p.markDirty(r.frame)
	}
	return r.Page
}

// Replace gives a page new content, in a change of its own.
func (p *Pager) Replace(t Table, n uint64, content *Page) error {
	defer p.Unhold()
	r, err := p.HoldAny(t, n)
	if err == nil {
		*p.Touch(r) = *content
	}
	return err
}

// markDirty makes a frame dirty, first saving the version that a checkpoint needs.
func (p *Pager) markDirty(id frameID) {
	p.NoteNeeded(Ref{&p.pages[id], id})
	f := &p.frames[id]
	f.madeUp = false
	if c := p.running; c != nil && c.unchanged > 0 && (f.state != clean || p.pages[id].generation() == c.generation) {
		c.unchanged--
	}
	switch f.state {
	case frozen:
		f.shadow = p.vacate()
		p.frames[f.shadow] = frame{key: noPage, state: frozen}
		p.pages[f.shadow] = p.pages[id]
	case writing:
		p.frozen--
	}
	switch f.state = dirty; {
	case f.key.table() == Directory:
		p.directory = append(p.directory, id)
	case f.key.table().derived():
		p.derived = append(p.derived, id)
	default:
		p.dirty = append(p.dirty, id)
	}
	if t, n := f.key.table(), f.key.number(); t.hasParity() {
		p.pages[p.delta(stripeOf(t, n)).frame].subtract(n, &p.pages[id])
	}
}

// rewrite has the next checkpoint write a page that has space, and that the caller may then change.
func (p *Pager) rewrite(r Ref) {
	if p.frames[r.frame].state != dirty {
		p.markDirty(r.frame)
	}
}

// install returns a frame for a page that has none, which the caller must fill.
func (p *Pager) install(k key) Ref {
	id := p.vacate()
	chain := p.chain(k)
	p.frames[id], *chain = frame{key: k, next: *chain, recent: true}, id
	return Ref{&p.pages[id], id}
}

// vacate returns an unused frame, evicting by the clock algorithm.
func (p *Pager) vacate() frameID {
	if p.loaded < p.budget || p.Pinned()+p.held >= p.loaded {
		p.loaded++
		p.frames[p.loaded] = frame{key: noPage}
		return frameID(p.loaded)
	}
	if id := p.oldestExpanded(); id != 0 {
		return p.evict(id)
	}
	for {
		p.hand = p.hand%frameID(p.loaded) + 1
		if f := &p.frames[p.hand]; f.recent || !p.evictable(f) {
			f.recent = false
			continue
		}
		return p.evict(p.hand)
	}
}

func (p *Pager) evictable(f *frame) bool { return f.state == clean && f.heldIn != p.change }

func (p *Pager) evict(id frameID) frameID {
	if f := &p.frames[id]; f.key != noPage {
		link := p.chain(f.key)
		for *link != id {
			link = &p.frames[*link].next
		}
		*link, f.key = f.next, noPage
		p.evictions++
	}
	return id
}
