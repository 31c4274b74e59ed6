package dedup

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// firstWhole returns the first block that begins at or after a byte.
func firstWhole(off int64) core.LBN { return core.LBN(core.CeilDiv(off, BlockSize)) }

// unmapFrom makes holes of everything from a block on. It gives up, with
// errClosed, once the pool is hurried.
func (v *Volume) unmapFrom(first core.LBN, pace *pacer, permitLocked func() error) error {
	p := v.pool
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	return v.unmap(core.Span{Lo: first, Hi: maps.End}, pace, func() error {
		if p.hurried.Load() {
			return errClosed
		}
		return permitLocked()
	})
}

// unmap makes holes of r in short steps, for as long as permitLocked allows.
func (v *Volume) unmap(r core.Span, pace *pacer, permitLocked func() error) error {
	p := v.pool
	stepLocked := func() error {
		if err := permitLocked(); err != nil {
			return err
		}
		step, err := p.meta.Maps.NextStep(v.state.Root, r)
		if err == nil && step.Empty() {
			r.Lo = r.Hi
		} else if err == nil {
			if err = v.unmapLocked(step); err == nil {
				r.Lo = step.Hi
			}
		}
		return err
	}
	for pace.resume(); ; {
		err := p.commit(stepLocked)
		if pace.step(); err != nil || r.Empty() {
			return err
		}
	}
}

func (v *Volume) unmapLocked(step core.Span) error {
	return v.pool.meta.CommitLocked(&journal.Record{Kind: journal.Unmap, Volume: v.state.ID, LBN: step.Lo, Count: step.Hi - step.Lo})
}
