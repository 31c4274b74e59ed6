// Package bulk reads and writes large ranges of a volume for long jobs, such as
// imports, exports, pushes and fills.
package bulk

import (
	"cmp"
	"context"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/volume"
)

// IO is safe for concurrent use.
type IO struct{ *ioqueue.Engine }

// Gather is dedup.Volume.GatherBlocks.
func (b IO) Gather(ctx context.Context, v *volume.Volume, data []byte, ranges []core.Range, fps []core.Fingerprint) error {
	size, calls, at := v.Current().Size, make([]ioqueue.Call, len(ranges)), int64(0)
	if fps != nil && len(fps) != len(data)/core.BlockSize {
		return fmt.Errorf("%w read of %d bytes with %d fingerprints: give one for each block", core.ErrInvalid, len(data), len(fps))
	}
	for i, r := range ranges {
		if r.Offset|r.Length < 0 || (r.Offset|r.Length)%core.BlockSize != 0 || r.Offset > core.BlockAfter(size).Offset()-r.Length || r.Length > int64(len(data))-at {
			return fmt.Errorf("%w read of %d bytes at %d: give whole blocks of the volume, and room for them", core.ErrInvalid, r.Length, r.Offset)
		}
		calls[i] = ioqueue.Call{Op: ioqueue.OpRead, Offset: r.Offset, Length: min(r.Length, size-r.Offset), Data: data[at:][:r.Length], Once: true}
		if fps != nil {
			calls[i].Fingerprints = fps[at/core.BlockSize:][:r.Length/core.BlockSize]
		}
		at += r.Length
	}
	if err := b.run(ctx, v, calls); err != nil {
		return err
	}
	for i := range calls {
		c := &calls[i]
		beyond := c.Data[c.Length:]
		if clear(beyond); len(beyond) > 0 && fps != nil {
			c.Fingerprints[len(c.Fingerprints)-1] = b.Store.FingerprintOrZero(c.Data[len(c.Data)-core.BlockSize:])
		}
	}
	return nil
}

// run waits for a remote until ctx ends, or the pool shuts down.
func (b IO) run(ctx context.Context, v *volume.Volume, calls []ioqueue.Call) error {
	wait, cancel := b.Scheduler.WhileServing(ctx)
	defer cancel()
	if err := b.Run(wait, v, calls); err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	return nil
}
