package dedup

import (
	"cmp"
	"context"

	"vhost-dedup/dedup/internal/background"
)

// Differences is Changes for the start of a range, in a volume that may be in use. It sees
// every write that has completed. Its work is bounded, and it stops early once it has more
// than enough changes: they are all that lie between the range's start and end, which is
// beyond that. The first may begin before the range, and the last go on after it.
func (v *Volume) Differences(ctx context.Context, from *Volume, r Range, enough int) (changes []Change, end int64, err error) {
	err = v.pool.do(func() (err error) {
		job := v.pool.scheduler.NewJob(ctx, background.Normal, nil)
		changes, end, err = v.inner.Differences(job, cmp.Or(from, &Volume{}).inner, r, enough)
		return err
	})
	return changes, end, err
}
