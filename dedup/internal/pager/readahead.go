package pager

import (
	"cmp"
	"slices"
)

// Pages are read past the kernel's cache, which lies outside the budget. So reading
// ahead is the pager's own job. A window of a whole group costs half a seek more than
// one page, and is read only on evidence that more of it will be needed.
const (
	windowPages = 4 * GroupPages
	windowBytes = windowPages / GroupPages * groupBytes
	// maxWindows are read at once, into buffers outside the budget.
	maxWindows = 2

	missedGroups = 4096 // that are remembered
	// recentMisses is how far apart two misses in a group may be once memory is full. It
	// makes chance rare among uniform misses in a table of several times that many groups.
	recentMisses = 64
	// neighbourMisses is the same for two in adjacent groups, while memory has room.
	neighbourMisses = 8
	// leafPages is more than the entries of one leaf take, so that many in a row are a read in order.
	leafPages = 8
	// firstSummaries of the directory and of Runs serve a volume that is read in order. In a
	// large pool they lie far apart, and a window for each would cost three times as much.
	firstSummaries = 8
)

type readAhead struct {
	buffers chan []byte
	reading map[key]chan struct{} // by group, or by a page that is read alone; closed once that is in memory
	missed  []miss                // by a hash of the group

	misses    uint64
	summaries uint64 // those of the directory and of Runs
	lone      uint64 // see LoneMisses
}

// LoneMisses counts the reads of no more than was wanted, with memory full.
func (p *Pager) LoneMisses() uint64 { return p.ahead.lone }

func (a *readAhead) lastMiss(group key) *miss {
	return &a.missed[(group.number()/GroupPages+uint64(group.table())*(missedGroups/uint64(Tables)))%missedGroups]
}

// missedWithin reports whether one of the last few misses was in a group.
func (a *readAhead) missedWithin(group key, misses uint64) bool {
	last := a.lastMiss(group)
	return last.group == group && last.when != 0 && a.misses-last.when <= misses
}

type miss struct {
	group key
	when  uint64 // in misses
}

func newReadAhead() readAhead {
	a := readAhead{buffers: make(chan []byte, maxWindows), reading: map[key]chan struct{}{}, missed: make([]miss, missedGroups)}
	for range maxWindows {
		a.buffers <- nil
	}
	return a
}

// withBuffer waits for windowBytes. Until use returns, it must not ask for more.
func (a *readAhead) withBuffer(use func([]byte)) {
	buffer := <-a.buffers
	if buffer == nil {
		buffer = make([]byte, windowBytes)
	}
	defer func() { a.buffers <- buffer }()
	use(buffer)
}

// A window is pages of one table that are read in one request.
type window struct {
	table    *table
	versions []version
	entered  []key // that it has entered in readAhead.reading
	done     chan struct{}
}

// reach notes a miss, and returns the pages that are worth reading with it. Others
// nearby are wanted too, up to last.
func (p *Pager) reach(k key, last uint64) (first, end uint64) {
	a, t, n, group := &p.ahead, k.table(), k.number(), k.group()
	a.misses++
	room := p.loaded+windowPages <= p.budget
	again := a.missedWithin(group, recentMisses) || room && (a.missedWithin(group, a.misses) ||
		a.missedWithin(group-GroupPages, neighbourMisses) || a.missedWithin(group+GroupPages, neighbourMisses))
	*a.lastMiss(group) = miss{group, a.misses}
	switch {
	case n%GroupPages == 0 && n > 0 && p.frames[p.find(k-1)].recent && (room || p.find(k-leafPages) != 0):
		return n, n + windowPages
	case room && (t == Directory || t == Runs): // small, and needed for every other page
		if a.summaries++; a.summaries > firstSummaries || p.End(t) <= GroupPages || p.Alone {
			return n - n%windowPages, n - n%windowPages + windowPages
		}
	case last > n && !room && t != Parity: // as when a leaf is copied; the rest would only evict others
		a.lone++
		return n, last + 1
	case again || last > n || room && (p.Alone || t == Maps): // a node serves four times the blocks that a page of entries does
		return n - n%GroupPages, n - n%GroupPages + GroupPages
	case !room:
		a.lone++
	}
	return n, n + 1
}

// awaited returns a channel that is closed once a read that may bring a page has ended, or nil.
func (a *readAhead) awaited(k key) <-chan struct{} { return cmp.Or(a.reading[k.group()], a.reading[k]) }

// plan returns the window to read for a page that is missing.
func (p *Pager) plan(f *fetched, last uint64) *window {
	first, end := p.reach(f.key, last)
	return p.planPages(f, first, end)
}

// planPages returns the window of those pages around f that memory lacks.
func (p *Pager) planPages(f *fetched, first, end uint64) *window {
	k := f.key
	if most := uint64(p.budget / 8); end-first > most {
		first, end = k.number(), min(end, k.number()+most)
	}
	w := &window{table: p.tables[k.table()]}
	for n := first; n < end; n++ {
		if v, ok := p.known(w.table, n); ok && p.Peek(k.table(), n) == nil {
			w.versions = append(w.versions, v)
		}
	}
	if len(w.versions) < 2 {
		w.versions = []version{f.version}
	}
	w.done = make(chan struct{})
	for _, v := range w.versions {
		entry := keyOf(k.table(), v.number)
		if len(w.versions) > 1 {
			entry = entry.group()
		}
		if p.ahead.reading[entry] == nil {
			p.ahead.reading[entry], w.entered = w.done, append(w.entered, entry)
		}
	}
	return w
}

// readWindow puts its pages in memory, and gives copies to the wanted, of which the first is
// the one that it was planned for. Damage to the others is left for whoever needs them to find.
func (p *Pager) readWindow(w *window, wanted []*fetched, locked func(work func())) {
	defer close(w.done)
	var single *Page
	if len(w.versions) > 1 {
		p.ahead.withBuffer(func(buffer []byte) { p.distribute(w, w.table.readTogether(w.versions, buffer), wanted, locked) })
	} else if f := wanted[0]; f.read(w.table) {
		single = f.page
	}
	locked(func() {
		p.offer(w.table, single)
		for _, entry := range w.entered {
			delete(p.ahead.reading, entry)
		}
	})
}

func (p *Pager) distribute(w *window, pages []*Page, wanted []*fetched, locked func(work func())) {
	for i, v := range w.versions {
		for len(wanted) > 0 && wanted[0].key < keyOf(w.table.id, v.number) {
			wanted = wanted[1:]
		}
		if len(wanted) > 0 && wanted[0].key.table() == w.table.id && wanted[0].version == v && pages[i] != nil {
			wanted[0].page = new(*pages[i])
		}
	}
	for some := range slices.Chunk(pages, GroupPages) { // a short hold of the lock each
		locked(func() {
			for _, page := range some {
				p.offer(w.table, page)
			}
		})
	}
}

// offer takes a sealed page, if it is the current version.
func (p *Pager) offer(t *table, page *Page) {
	if page == nil {
		return
	}
	n := page.number()
	if v, ok := p.known(t, n); ok && v.generation == page.generation() && p.Peek(t.id, n) == nil {
		*p.install(keyOf(t.id, n)).Page = *page
	}
}
