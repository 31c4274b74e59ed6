package dedup

import (
	"errors"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// leftovers returns the work of freeing what an earlier run left: volumes that
// were staged or half deleted, blocks beyond the end of one that was shrunk, kept
// volumes that nothing refers to, and pages of free map nodes. The names of those
// volumes are free at once.
func (p *Pool) leftovers() (free func()) {
	var jobs []func() error
	for _, state := range p.meta.Catalog.All() {
		v := p.volumes[state.ID]
		if state.Flags&(catalog.Kept|catalog.Dying) == catalog.Kept {
			continue
		}
		if !state.Hidden() {
			jobs = append(jobs, v.freeBeyondEnd)
			continue
		}
		// A dying volume refuses the update, and any other failure recurs below.
		_ = v.setFlag(catalog.Dying, true)
		jobs = append(jobs, func() error { return v.reclaim(p.newPacer()) })
	}
	return func() {
		for _, job := range append(jobs, p.collect, p.sweepNodes) {
			if err := job(); err != nil && !errors.Is(err, errClosed) && !errors.Is(err, ErrNotFound) {
				p.logError("could not free the blocks that a deletion or a shrink left", err)
			}
		}
	}
}

func (v *Volume) freeBeyondEnd() error {
	v.resizeMu.Lock()
	defer v.resizeMu.Unlock()
	return v.unmapFrom(firstWhole(v.Info().Size), v.pool.newPacer(), func() error { return v.state.Permit(false, 0) })
}

func (p *Pool) sweepNodes() error {
	m, pace := p.meta, p.newPacer()
	m.Mu.Lock()
	last, worthwhile := m.Maps.Last, int64(m.Maps.Last) > m.Maps.Wanted()
	m.Mu.Unlock()
	for n := maps.NodeID(1); worthwhile && n <= last && pace.step(); {
		err := m.Do(func() error {
			for end := n + pager.GroupPages; n < end; n++ {
				if err := m.AdmitLocked(); err != nil {
					return err
				}
				if err := m.Maps.Sweep(n); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	p.tidyDue.raise()
	return nil
}
