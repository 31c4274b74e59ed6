package pager

import (
	"cmp"
	"errors"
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
	wanted     []key
	unreserved []key // tables and groups
	// starved is set once the filesystem has refused space. From then on the
	// operation gets this error, not an obstacle, and may look for another way.
	starved error
	token   chan struct{} // Pager.light or heavy, while it carries pages
}

type fetched struct {
	version
	page *Page // nil until it is read
	err  error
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
	if f := l.pages[k]; f == nil || f.version != v {
		l.pages[k] = &fetched{version: v}
		l.wanted = append(l.wanted, k)
	}
	return ErrWait
}

const (
	seekTime  = 2 * time.Millisecond
	seekBytes = 2 * groupBytes
)

// run does the I/O that the last attempt asked for. The caller lacks the lock.
func (p *Pager) run(l *loader) error {
	if len(l.wanted) > 0 {
		token := p.light
		if len(l.pages) > lightPages {
			token = p.heavy
		}
		l.takeToken(token)
	}
	for _, k := range l.wanted {
		f := l.pages[k]
		t, began := p.tables[k.table()], time.Now()
		f.page = new(Page)
		f.err = t.readVersion(k.number(), f.version, f.page)
		// After a seek, the page's neighbours cost little more.
		if time.Since(began) > seekTime {
			t.file.Prefetch(f.offset&^(seekBytes-1), seekBytes)
		}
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

func (l *loader) takeToken(token chan struct{}) {
	if token == l.token {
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
	defer l.takeToken(nil)
	for {
		p.lock.Lock()
		p.loader = &l
		err := attempt()
		p.loader = nil
		p.lock.Unlock()
		if !errors.Is(err, ErrWait) {
			return err
		}
		if err := p.run(&l); err != nil {
			return err
		}
	}
}
