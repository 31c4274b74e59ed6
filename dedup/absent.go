package dedup

import (
	"cmp"
	"context"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
)

// nextAbsent returns the first markers of the volume's map from a block on. Without
// any, the run begins at maps.End.
func (v *Volume) nextAbsent(ctx context.Context, at core.LBN) (run core.Span, err error) {
	m := v.pool.meta
	for run = (core.Span{Lo: at, Hi: at}); run.Empty() && run.Lo < maps.End && err == nil; {
		err = m.Do(func() error {
			next, err := m.Maps.NextAbsentRun(v.state.Root, run.Lo)
			if err = cmp.Or(ctx.Err(), v.state.Permit(false, 0), err); err == nil {
				run = next
			}
			return err
		})
	}
	return run, err
}

// absentRanges visits the markers within the volume's size, in order. A long run
// may come in several parts.
func (v *Volume) absentRanges(ctx context.Context, visit func(Range)) error {
	size := v.current().Size
	for at := core.LBN(0); ; {
		run, err := v.nextAbsent(ctx, at)
		if err != nil || run.Lo >= firstWhole(size) {
			return err
		}
		visit(rangeOf(run, size))
		at = run.Hi
	}
}

// rangeOf returns the bytes of some blocks of a volume.
func rangeOf(r core.Span, size int64) Range {
	off := int64(r.Lo) * BlockSize
	return Range{off, min(int64(r.Hi)*BlockSize, size) - off}
}
