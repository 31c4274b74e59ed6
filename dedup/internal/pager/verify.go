package pager

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"vhost-dedup/dedup/internal/core"
)

// A Mender finds a pager's bad pages, rebuilds them, and has them written again.
type Mender struct {
	// Rebuilt is told, without the lock unless Alone, of each damaged page that
	// was rebuilt as it was read. The next checkpoint writes it again.
	Rebuilt func(fault error)
	// Rewritten is called under the lock when Mending has become true.
	Rewritten func()

	pager    *Pager
	mending  bool // requires the lock
	reported reported
}

// VerifyPages are verified together.
const VerifyPages = windowPages

// VerifyOrder has each table after the directory, and before those from which it can be rebuilt.
var VerifyOrder = [Tables]Table{Directory, DirectoryCopy, Catalog, Maps, NodeRefs, Entries, Blocks, Locations, Space, Packs, Runs, Parity}

// A BadPage is a page whose current version fails to read from the disk.
type BadPage struct {
	Table  Table
	Number uint64
	Cause  error

	version   version
	disagrees bool // it is parity that can be read, and is wrong
}

// Verify reads the written pages from first on, which is a multiple of
// VerifyPages, past every cache. The caller lacks the lock. It passes over the
// pages that a damaged directory leaves without a version.
func (m *Mender) Verify(id Table, first uint64) (badPages []BadPage, err error) {
	p := m.pager
	t := p.tables[id.original()]
	var versions []version
	err = p.consult(func() (err error) {
		versions, err = p.versions(t, first, first+VerifyPages)
		versions = slices.DeleteFunc(versions, func(v version) bool { return id != Directory && t.Unprotected.Has(v.number) })
		return obstacleOnly(err)
	})
	if err != nil {
		return nil, err
	}
	p.ahead.withBuffer(func(buffer []byte) {
		p.tables[id].readEach(versions, buffer, func(v version, _ *Page, err error) {
			if err != nil {
				badPages = append(badPages, BadPage{Table: id, Number: v.number, Cause: err, version: v})
			}
		})
	})
	return badPages, nil
}

// ErrOutdated means that a checkpoint has replaced the version that had a flaw,
// which may be all that was wrong with it.
var ErrOutdated = errors.New("the page has been written since")

func (m *Mender) stillCurrent(f BadPage) error {
	p := m.pager
	t := p.tables[f.Table.original()]
	if !t.Written.Has(f.Number) {
		return ErrOutdated
	}
	v, err := p.current(t, f.Number)
	if err == nil && v != f.version {
		return ErrOutdated
	}
	return err
}

// Repair has the next checkpoint write a page again, from a copy in memory or
// from what it can be rebuilt from. It reports whether there is either.
func (m *Mender) Repair(f BadPage) (mended bool, err error) {
	p := m.pager
	if f.disagrees {
		return true, p.recomputeParity(stripe(f.Number))
	}
	if err := m.stillCurrent(f); err != nil {
		return false, err
	}
	if mended, err = m.rewriteFromMemory(f.Table.original(), f.Number); !mended && err == nil && f.Table == Parity {
		return true, p.recomputeParity(stripe(f.Number))
	}
	return mended, err
}

// rewriteFromMemory reports false for a page that cannot be loaded. One in memory is never older than that on the disk.
func (m *Mender) rewriteFromMemory(t Table, n uint64) (bool, error) {
	p := m.pager
	r, err := p.Get(t, n)
	if err != nil {
		return false, obstacleOnly(err)
	}
	if err = p.Reserve(t, n); err == nil {
		p.rewrite(r)
	}
	return err == nil, err
}

// maxReported bounds the bad pages that are remembered, so as to report each once.
const maxReported = 1024

type reported struct {
	mu    sync.Mutex
	pages map[key]Generation
}

// Report tells Rebuilt of a page, unless that has been told of this version. The caller lacks the lock.
func (m *Mender) Report(f BadPage) {
	r, k := &m.reported, keyOf(f.Table, f.Number)
	r.mu.Lock()
	g, known := r.pages[k]
	if len(r.pages) == 0 || len(r.pages) == maxReported {
		r.pages = map[key]Generation{}
	}
	r.pages[k] = f.version.generation
	r.mu.Unlock()
	if !known || g != f.version.generation || f.disagrees {
		m.Rebuilt(f.Cause)
	}
}

// Mending reports whether a page that was rebuilt waits for the next checkpoint.
func (m *Mender) Mending() bool { return m.mending }

// rebuild is for a page that has failed to read.
func (m *Mender) rebuild(f *fetched) {
	p := m.pager
	var err error
	t := f.key.table()
	switch {
	case t == Directory:
		err = p.tables[DirectoryCopy].readVersion(f.version, f.page)
		f.rebuilt = err == nil
	case t == Runs: // any record may be left out
		*f.page, f.rebuilt = Page{}, true
	case t == Maps && p.Alone: // otherwise its runs were tried first
		f.rebuilt, err = p.rebuildFromRuns(f.version, f.page)
	}
	if !f.rebuilt && t.hasParity() {
		f.rebuilt, err = p.rebuildFromParity(f.key, f.page)
	}
	switch {
	case f.rebuilt:
		m.Report(BadPage{Table: t, Number: f.number, Cause: f.err, version: f.version})
		f.err = nil
	case errors.Is(err, core.ErrUnreadable): // that may pass, so a repair must not give the page up
		f.err = fmt.Errorf("to rebuild page %d of %q: %w", f.number, Names[t], err)
	}
}
