package pager

import "vhost-dedup/dedup/internal/core"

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
)

type readAhead struct {
	buffers chan []byte
	reading map[key]chan struct{} // by group; closed once its window is in memory
	misses  uint64
	missed  []miss // by a hash of the group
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
	groups   []key // that it has entered in readAhead.reading
	done     chan struct{}
}

// reach notes a miss, and returns the pages that are worth reading with it.
func (p *Pager) reach(k key, several bool) (first, end uint64) {
	a, n := &p.ahead, k.number()
	last := &a.missed[(n/GroupPages+uint64(k.table())*(missedGroups/uint64(Tables)))%missedGroups]
	a.misses++
	room := p.loaded+windowPages <= p.budget
	again := last.group == k.group() && last.when != 0 && (room || a.misses-last.when <= recentMisses)
	*last = miss{k.group(), a.misses}
	switch {
	case n%GroupPages == 0 && n > 0 && p.frames[p.find(k-1)].recent:
		return n, n + windowPages
	case room && (k.table() == Directory || k.table() == Runs): // small, and needed for every other page
		return n - n%windowPages, n - n%windowPages + windowPages
	case again || several:
		return n - n%GroupPages, n - n%GroupPages + GroupPages
	}
	return n, n + 1
}

// plan returns the window to read for a page that is missing, or nil if that is best read alone.
func (p *Pager) plan(k key, several bool) *window {
	first, end := p.reach(k, several)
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
		return nil
	}
	w.done = make(chan struct{})
	for _, v := range w.versions {
		if group := keyOf(k.table(), v.number).group(); p.ahead.reading[group] == nil {
			p.ahead.reading[group], w.groups = w.done, append(w.groups, group)
		}
	}
	return w
}

// readWindow gives the wanted their pages, and puts the others in memory. Damage is
// left for whoever needs the page to find.
func (p *Pager) readWindow(w *window, wanted []*fetched, locked func(work func())) {
	p.ahead.withBuffer(func(buffer []byte) {
		pages := w.table.readTogether(w.versions, buffer)
		for i, v := range w.versions {
			k := keyOf(w.table.id, v.number)
			for len(wanted) > 0 && wanted[0].key < k {
				wanted = wanted[1:]
			}
			if len(wanted) > 0 && wanted[0].key == k && wanted[0].version == v && pages[i] != nil {
				wanted[0].page = new(*pages[i])
			}
		}
		for first := 0; first < len(pages); first += GroupPages { // a short hold of the lock each
			locked(func() {
				for _, page := range pages[first:min(first+GroupPages, len(pages))] {
					p.offer(w.table, page)
				}
			})
		}
	})
	locked(func() {
		for _, group := range w.groups {
			delete(p.ahead.reading, group)
		}
	})
	close(w.done)
}

// offer takes a sealed page that nobody has asked for, if it is the current version.
func (p *Pager) offer(t *table, page *Page) {
	if page == nil {
		return
	}
	n := uint64(core.LE.Uint32(page[8:]))
	if v, ok := p.known(t, n); ok && v.generation == page.generation() && p.Peek(t.id, n) == nil {
		r := p.install(keyOf(t.id, n))
		*r.Page, p.frames[r.frame].recent = *page, false
	}
}
