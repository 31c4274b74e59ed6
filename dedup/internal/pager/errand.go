package pager

import (
	"cmp"
	"errors"
	"time"

	"vhost-dedup/dedup/internal/core"
)

// ErrWait is the obstacle that Do removes.
const ErrWait = core.Obstacle("a metadata page, or space for one")

// Errands carry their pages outside the budget. Many may carry a few, and one
// at a time as many as the largest change needs.
const (
	lightErrands = 32
	lightPages   = 24
	heavyPages   = 2 * maxHeld
)

// An errand fetches what one operation lacks, over as many attempts as it
// takes. It keeps its own copy of each page, so every attempt gets further,
// whatever is evicted in between. Without one, calls meet the same
// obstacles, and nothing is noted.
type errand struct {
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

func (e *errand) find(k key, v version) *fetched {
	if e == nil {
		return nil
	}
	if f := e.pages[k]; f != nil && f.page != nil && f.version == v {
		return f
	}
	return nil
}

func (e *errand) want(k key, v version) error {
	if e == nil {
		return ErrWait
	}
	if e.pages == nil || len(e.pages) == heavyPages { // only a search gets that far, and it does not go back
		e.pages, e.wanted = map[key]*fetched{}, nil
	}
	if f := e.pages[k]; f == nil || f.version != v {
		e.pages[k] = &fetched{version: v}
		e.wanted = append(e.wanted, k)
	}
	return ErrWait
}

const (
	seekTime  = 2 * time.Millisecond
	seekBytes = 2 * groupBytes
)

// run does the I/O that the last attempt asked for. The caller lacks the lock.
func (p *Pager) run(e *errand) error {
	if len(e.wanted) > 0 {
		token := p.light
		if len(e.pages) > lightPages {
			token = p.heavy
		}
		e.takeToken(token)
	}
	for _, k := range e.wanted {
		f := e.pages[k]
		t, began := p.tables[k.table()], time.Now()
		f.page = new(Page)
		f.err = t.readVersion(k.number(), f.version, f.page)
		// After a seek, the page's neighbours cost little more.
		if time.Since(began) > seekTime {
			t.file.Prefetch(f.offset&^(seekBytes-1), seekBytes)
		}
	}
	var err error
	for _, k := range e.unreserved {
		if err = cmp.Or(err, e.starved); err == nil {
			err = p.reserveGroups(p.tables[k.table()], k.number(), 1)
		}
	}
	if e.wanted, e.unreserved = e.wanted[:0], e.unreserved[:0]; errors.Is(err, core.ErrNoSpace) {
		e.starved, err = err, nil
	}
	return err
}

func (e *errand) takeToken(token chan struct{}) {
	if token == e.token {
		return
	}
	if e.token != nil {
		<-e.token
	}
	if e.token = token; token != nil {
		token <- struct{}{}
	}
}

// Do runs attempt under the lock, which the caller lacks, until it returns
// something other than ErrWait.
func (p *Pager) Do(attempt func() error) error {
	var e errand
	defer e.takeToken(nil)
	for {
		p.lock.Lock()
		p.errand = &e
		err := attempt()
		p.errand = nil
		p.lock.Unlock()
		if !errors.Is(err, ErrWait) {
			return err
		}
		if err := p.run(&e); err != nil {
			return err
		}
	}
}
