package pager

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
)

// VerifyPages are verified together. Their 2 MiB of the file are the largest
// unit in which the kernel caches, and so forgets.
const VerifyPages = 4 * GroupPages

// A BadPage is a page whose current version fails to read from the disk.
type BadPage struct {
	Table  Table
	Number uint64
	Cause  error

	version version
	cached  *Page // a sound copy that the kernel had, or nil
}

// Verify reads the written pages from first on, which is a multiple of
// VerifyPages, past every cache. The caller lacks the lock. It passes over the
// pages that a damaged directory leaves without a version.
func (p *Pager) Verify(id Table, first uint64) (badPages []BadPage, err error) {
	t := p.tables[id]
	var suspects []BadPage
	err = p.Do(func() error {
		suspects = suspects[:0]
		for n := first; n < first+VerifyPages; n++ {
			if !t.Written.Has(n) {
				continue
			}
			if v, err := p.current(t, n); err == nil {
				suspects = append(suspects, BadPage{Table: id, Number: n, version: v})
			} else if core.IsObstacle(err) {
				return err
			}
		}
		return nil
	})
	if err != nil || len(suspects) == 0 {
		return nil, err
	}
	// The kernel's copy may be the last sound one, so it is saved before it is dropped.
	saved := make([]Page, len(suspects))
	for i := range suspects {
		if s := &suspects[i]; t.readCached(s.Number, s.version, &saved[i]) {
			s.cached = &saved[i]
		}
	}
	t.file.ForgetRange(slotOffset(first, false), VerifyPages/GroupPages*groupBytes)
	t.file.Prefetch(slotOffset(first, false), VerifyPages/GroupPages*groupBytes)
	var page Page
	for _, s := range suspects {
		if s.Cause = t.readVersion(s.Number, s.version, &page); s.Cause != nil {
			badPages = append(badPages, s)
		}
	}
	return badPages, nil
}

// ErrOutdated means that a checkpoint has replaced the version that had a flaw,
// which may be all that was wrong with it.
var ErrOutdated = errors.New("the page has been written since")

// Repair has the next checkpoint write a page again, from a copy in memory. It
// reports whether there is one.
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
	content := f.cached
	if page := p.Peek(f.Table, f.Number); page != nil {
		content = new(*page)
	}
	if content == nil {
		return false, nil
	}
	return true, p.Replace(f.Table, f.Number, content)
}
