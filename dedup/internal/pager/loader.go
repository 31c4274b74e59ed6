package pager

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"vhost-dedup/dedup/internal/core"
)

// ErrWait is the obstacle that Do removes.
const ErrWait = core.Obstacle("a metadata page, or space for one")

// Loaders carry their pages outside the budget. Many may carry a few, and one
// at a time as many as the largest change needs.
const (
	lightLoaders = 32
	lightPages   = 24
	heavyPages   = 2 * maxHeld
)

// A loader fetches what one operation lacks, over as many attempts as it
// takes. It keeps its own copy of each page, so every attempt gets further,
// whatever is evicted in between. Without one, calls meet the same
// obstacles, and nothing is noted.
type loader struct {
	pages      map[key]*fetched
	wanted     []*fetched
	unreserved []key // tables and groups
	// starved is set once the filesystem has refused space. From then on the
	// operation gets this error, not an obstacle, and may look for another way.
	starved error
	token   chan struct{} // Pager.light or heavy, while it carries pages
	nested  bool          // it needs none, since it carries a page or two for one that has
}

type fetched struct {
	version
	key     key
	page    *Page // nil until it is read
	err     error
	asked   bool // it is among the wanted
	rebuilt bool // its slot is damaged
	waited  bool // for another loader that was reading it ahead
}

func byKey(a, b *fetched) int { return cmp.Compare(a.key, b.key) }

// lastNearby returns the number of the last of some sorted pages that is in the group of the first, or just beyond.
func lastNearby(sorted []*fetched) uint64 {
	n := 1
	for n < len(sorted) && sorted[n].key < max(sorted[0].key.group()+GroupPages, sorted[0].key+leafPages) {
		n++
	}
	return sorted[n-1].key.number()
}

// load brings a page into memory from wherever that takes no waiting.
func (p *Pager) load(k key) (Ref, error) {
	t, n := p.tables[k.table()], k.number()
	if !t.Written.Has(n) {
		return p.getBlank(k), nil
	}
	v, err := p.current(t, n)
	if err != nil {
		return Ref{}, err
	}
	f := p.loader.find(k, v)
	if f == nil && t.id == Maps && !p.Thorough {
		if r, err := p.expand(v); r.Page != nil || err != nil {
			return r, err
		}
	}
	if f == nil && !p.Alone {
		return Ref{}, p.loader.want(k, v)
	}
	if f == nil {
		f = &fetched{version: v, key: k}
		p.fetch([]*fetched{f}, func(work func()) { work() })
	}
	if f.err != nil {
		return Ref{}, f.err
	}
	r := p.getBlank(k)
	*r.Page = *f.page
	r.label(k, v.generation)
	if f.rebuilt && p.Pinned() <= p.budget && p.Reserved(t.id, n) {
		p.rewrite(r)
		p.mending = true
		p.Rewritten()
	}
	return r, nil
}

func (l *loader) find(k key, v version) *fetched {
	if l == nil {
		return nil
	}
	if f := l.pages[k]; f != nil && f.page != nil && f.version == v {
		return f
	}
	return nil
}

func (l *loader) want(k key, v version) error {
	if l == nil {
		return ErrWait
	}
	if l.pages == nil || len(l.pages) == heavyPages { // only a search gets that far, and it does not go back
		l.pages, l.wanted = map[key]*fetched{}, nil
	}
	f := l.pages[k]
	if f == nil || f.version != v {
		f = &fetched{version: v, key: k}
		l.pages[k] = f
	}
	if !f.asked {
		f.asked, l.wanted = true, append(l.wanted, f)
	}
	return ErrWait
}

// run does the I/O that the last attempt asked for. The caller lacks the lock.
func (p *Pager) run(l *loader) error {
	if len(l.wanted) > 0 {
		token := p.light
		if len(l.pages) > lightPages {
			token = p.heavy
		}
		l.takeToken(token)
		p.fetch(l.wanted, p.locked)
	}
	var err error
	for _, k := range l.unreserved {
		if err = cmp.Or(err, l.starved); err == nil {
			err = p.reserveGroups(p.tables[k.table()], k.number(), 1)
		}
	}
	if l.wanted, l.unreserved = l.wanted[:0], l.unreserved[:0]; errors.Is(err, core.ErrNoSpace) {
		l.starved, err = err, nil
	}
	return err
}

func (p *Pager) locked(work func()) {
	p.lock.Lock()
	defer p.lock.Unlock()
	work()
}

// patience bounds the wait for another loader, whose window may have met a bad sector.
const patience = 500 * time.Millisecond

// fetch reads pages, and others around them that are likely to be needed. It leaves
// out, once, a page that another loader brings meanwhile.
func (p *Pager) fetch(wanted []*fetched, locked func(work func())) {
	slices.SortFunc(wanted, byKey)
	for len(wanted) > 0 {
		var w *window
		var other <-chan struct{}
		f := wanted[0]
		locked(func() {
			if other = p.ahead.awaited(f.key); other == nil || f.waited {
				w = p.plan(f, lastNearby(wanted))
			}
		})
		if w == nil {
			select {
			case <-other:
			case <-time.After(patience):
			}
			f.waited = true
		} else if p.readWindow(w, wanted, locked); f.page == nil && !f.read(w.table) || f.err != nil {
			p.rebuild(f)
		}
		for f.asked = false; len(wanted) > 0 && (wanted[0] == f || wanted[0].page != nil); {
			wanted = wanted[1:]
		}
	}
}

// read reports whether the page is sound.
func (f *fetched) read(t *table) bool {
	f.page = new(Page)
	f.err = t.readVersion(f.version, f.page)
	return f.err == nil
}

// consult is Do for the pager's own I/O, which a loader may be waiting for, or which
// may be within a call that is Alone.
func (p *Pager) consult(attempt func() error) error {
	if p.Alone {
		return attempt()
	}
	return p.do(&loader{nested: true}, attempt)
}

func (l *loader) takeToken(token chan struct{}) {
	if token == l.token || l.nested {
		return
	}
	if l.token != nil {
		<-l.token
	}
	if l.token = token; token != nil {
		token <- struct{}{}
	}
}

// Do runs attempt under the lock, which the caller lacks, until it returns
// something other than ErrWait.
func (p *Pager) Do(attempt func() error) error {
	var l loader
	return p.do(&l, attempt)
}

func (p *Pager) do(l *loader, attempt func() error) error {
	defer l.takeToken(nil)
	for {
		p.lock.Lock()
		p.loader = l
		err := attempt()
		p.loader = nil
		p.lock.Unlock()
		if !errors.Is(err, ErrWait) {
			return err
		}
		if err := p.run(l); err != nil {
			return err
		}
	}
}

// Preload brings into memory, several at a time, the pages that probe lacks, and again those
// that it lacks then. It promises nothing. The caller lacks the lock.
func (p *Pager) Preload(probe func()) {
	const rounds = 8 // four nodes, their runs, an entry, and the directory's pages for those
	exact := p.Alone // replay's probe names all that it will need
	if p.Alone {
		p.Alone = false // or the probe would read each page itself
		defer func() { p.Alone = true }()
	}
	var before []*fetched
	for range rounds {
		var l loader
		p.locked(func() {
			p.loader = &l
			probe()
			p.loader = nil
		})
		wanted := slices.SortedFunc(slices.Values(l.wanted[:min(len(l.wanted), p.budget/8)]), byKey)
		// What is still missing is damaged, or on its way for another.
		if len(wanted) == 0 || slices.EqualFunc(wanted, before, func(a, b *fetched) bool { return a.key == b.key }) {
			return
		}
		before = wanted
		var reading sync.WaitGroup
		for i, f := range wanted {
			p.light <- struct{}{}
			var w *window
			p.locked(func() {
				switch n := f.key.number(); {
				case p.find(f.key) != 0 || p.ahead.awaited(f.key) != nil:
				case exact && f.key.table() != Directory:
					w = p.planPages(f, n, n+1)
				default:
					w = p.plan(f, lastNearby(wanted[i:]))
				}
			})
			reading.Go(func() {
				defer func() { <-p.light }()
				if w != nil {
					p.readWindow(w, []*fetched{f}, p.locked)
				}
			})
		}
		reading.Wait()
	}
}
