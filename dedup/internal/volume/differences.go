package volume

import (
	"cmp"
	"fmt"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
)

// maxDifferenceSteps bounds one call of Differences, to as many leaves.
const maxDifferenceSteps = 256

// Differences is dedup.Volume.Differences.
func (v *Volume) Differences(job *background.Job, from *Volume, r core.Range, enough int) (found []Change, end int64, err error) {
	size, oldSize := v.Current().Size, int64(0)
	if r.Offset < 0 || r.Length <= 0 || r.Length > size-r.Offset || from != nil && from.set != v.set {
		return nil, 0, fmt.Errorf("%w comparison: it must lie within the volume, and the other be in its pool", core.ErrInvalid)
	}
	if from != nil {
		oldSize = from.Current().Size
	}
	// The other volume counts up to the block in which it ends. That one is not the
	// same, whatever the maps say.
	common := min(size, oldSize)
	whole, beyond := core.BlockAfter(common), core.BlockAfter(common)
	if size != oldSize {
		whole = core.BlockOf(common)
	}
	c := comparison{to: v, size: size}
	at, last := core.BlockOf(r.Offset), core.BlockAfter(r.Offset+r.Length)
	for steps := 0; at < last && steps < maxDifferenceSteps && len(c.found) <= enough; steps++ {
		rest, other := core.Span{Lo: at, Hi: min(last, whole)}, from
		if at >= beyond {
			rest.Hi, other = last, nil
		} else if at == whole {
			c.note(core.Span{Lo: whole, Hi: beyond}, false)
			at = beyond
			continue
		}
		err := v.set.ledger.Do(func(tx *ledger.Tx) error { return c.step(tx, other, &rest) })
		if err = cmp.Or(err, job.Proceed()); err != nil {
			return nil, 0, err
		}
		at = min(rest.Lo, rest.Hi)
	}
	return c.found, min(at.Offset(), r.Offset+r.Length), nil
}
