package dedup

import (
	"cmp"
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// metadata begins with the directory, which vouches for the other tables.
func (s *scrub) metadata() error {
	m := s.pool.meta
	faults, err := m.MendSuperblocks()
	if err != nil {
		return err
	}
	for _, fault := range faults {
		s.repaired(fault)
	}
	for i := range pager.Tables {
		if err := s.table(pager.Directory - i); err != nil {
			return err
		}
	}
	// Until then, a mended page has its only sound copy in memory.
	return m.CheckpointIf(func() bool { return s.outcome.Repaired > 0 })
}

func (s *scrub) repaired(fault error) {
	s.outcome.Repaired++
	note(&s.report.Repaired, "%v; written again from memory", fault)
}

func (s *scrub) table(t pager.Table) error {
	m := s.pool.meta
	m.Mu.Lock()
	end := m.Pager.End(t)
	m.Mu.Unlock()
	for first := uint64(0); first < end; first += pager.VerifyPages {
		flaws, err := m.Pager.Verify(t, first)
		for _, flaw := range flaws {
			err = cmp.Or(err, s.mendPage(flaw))
		}
		if err = cmp.Or(err, s.advance(int64(min(end-first, pager.VerifyPages)))); err != nil {
			return err
		}
	}
	return nil
}

func (s *scrub) mendPage(flaw pager.Flaw) error {
	m, mended := s.pool.meta, false
	err := m.Do(func() (err error) {
		if err = m.AdmitLocked(); err == nil && flaw.Table == pager.Maps {
			// A node that is free needs no content.
			if err = m.Maps.Sweep(maps.NodeID(flaw.Number)); !core.IsObstacle(err) {
				err = nil
			}
		}
		if err == nil {
			mended, err = m.Pager.Mend(flaw)
		}
		return err
	})
	switch {
	case errors.Is(err, pager.ErrOutdated):
	case err != nil && !errors.Is(err, ErrDamaged):
		return err
	case err == nil && mended:
		s.repaired(flaw.Cause)
	default:
		s.outcome.Damaged++
		note(&s.report.Problems, "%v", flaw.Cause)
	}
	return nil
}

// nameDamage lists the ranges of every volume that cannot be read.
func (s *scrub) nameDamage() error {
	volumes, _, err := s.pool.toCompact("")
	var ranges []check.Range
	for _, v := range volumes {
		for at := core.LBN(0); at < maps.End && err == nil; {
			err = s.pool.meta.Do(func() (err error) {
				at, ranges, err = s.nameInLeafLocked(v, at, ranges)
				return err
			})
			err = cmp.Or(err, s.advance(1))
		}
	}
	for _, r := range ranges {
		s.report.Damaged = append(s.report.Damaged, DamagedRange(r))
	}
	return err
}

// nameInLeafLocked returns where to go on. Its only errors are obstacles.
func (s *scrub) nameInLeafLocked(v *Volume, at core.LBN, ranges []check.Range) (core.LBN, []check.Range, error) {
	m := s.pool.meta
	d, err := m.Maps.Compare(maps.View{}, m.ViewLocked(v.state), false, at, &s.leaves)
	part := d.Part
	switch {
	case v.state.Hidden():
		return maps.End, ranges, nil
	case core.IsObstacle(err):
		return at, ranges, err
	case err != nil:
		return part.Hi, check.AddRange(ranges, v.state, part), nil //nolint:nilerr // it is what is being listed
	case len(d.To) == 1 && d.To[0] == maps.Lost:
		return part.Hi, check.AddRange(ranges, v.state, part), nil
	case len(d.To) < maps.Ways:
		return part.Hi, ranges, nil
	}
	suspect := m.Blocks.Damaged() > 0 || len(s.report.Problems) > 0
	for l := max(at, part.Lo); l < part.Hi; l++ {
		e := d.To[l-part.Lo]
		lost := e == maps.Lost
		if suspect && e.Block() != 0 {
			b, err := m.Blocks.Get(e.Block())
			if core.IsObstacle(err) {
				return l, ranges, err
			}
			lost = b.ID == 0 || b.Flags&blocks.Damaged != 0
		}
		if lost {
			ranges = check.AddRange(ranges, v.state, core.Span{Lo: l, Hi: l + 1})
		}
	}
	return part.Hi, ranges, nil
}
