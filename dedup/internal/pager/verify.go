package pager

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
)

// VerifyPages are verified together.
const VerifyPages = windowPages

// A BadPage is a page whose current version fails to read from the disk.
type BadPage struct {
	Table  Table
	Number uint64
	Cause  error

	version version
}

// Verify reads the written pages from first on, which is a multiple of
// VerifyPages, past every cache. The caller lacks the lock. It passes over the
// pages that a damaged directory leaves without a version.
func (p *Pager) Verify(id Table, first uint64) (badPages []BadPage, err error) {
	t := p.tables[id]
	var versions []version
	if err := p.Do(func() (err error) { versions, err = p.versions(t, first, first+VerifyPages); return obstacleOnly(err) }); err != nil {
		return nil, err
	}
	p.ahead.withBuffer(func(buffer []byte) {
		t.readEach(versions, buffer, func(v version, _ *Page, err error) {
			if err != nil {
				badPages = append(badPages, BadPage{id, v.number, err, v})
			}
		})
	})
	return badPages, nil
}

// ErrOutdated means that a checkpoint has replaced the version that had a flaw,
// which may be all that was wrong with it.
var ErrOutdated = errors.New("the page has been written since")

// Repair has the next checkpoint write a page again, from a copy in memory or
// from what it can be rebuilt from. It reports whether there is either.
func (p *Pager) Repair(f BadPage) (mended bool, err error) {
	t := p.tables[f.Table]
	if !t.Written.Has(f.Number) {
		return false, ErrOutdated
	}
	if v, err := p.current(t, f.Number); err != nil {
		return false, err
	} else if v != f.version {
		return false, ErrOutdated
	}
	// A page in memory is never older than the one on the disk.
	r, err := p.Get(f.Table, f.Number)
	switch {
	case err == nil:
		return true, p.Replace(f.Table, f.Number, new(*r.Page))
	case core.IsObstacle(err):
		return false, err
	case f.Table == Parity:
		return true, p.mendParity(stripe(f.Number))
	case f.Table == Runs:
		return true, p.Replace(Runs, f.Number, new(Page))
	}
	return false, nil
}
