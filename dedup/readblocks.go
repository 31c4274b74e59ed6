package dedup

import (
	"cmp"
	"context"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
)

// ReadBlocks is ReadAt for whole blocks, of which the volume's last is filled up
// with zeros. Unless fps is nil, it gets each block's fingerprint, which is zero for
// a block of zeros. Any wait for a remote ends with ctx. Calls may run at once.
func (v *Volume) ReadBlocks(ctx context.Context, data []byte, off int64, fps []Fingerprint) error {
	return v.GatherBlocks(ctx, data, []Range{{off, int64(len(data))}}, fps)
}

// Range is some bytes of a volume.
type Range struct{ Offset, Length int64 }

// GatherBlocks is ReadBlocks for several ranges, which lie end to end in data. The
// disk gets them all at once.
func (v *Volume) GatherBlocks(ctx context.Context, data []byte, ranges []Range, fps []Fingerprint) error {
	size, calls, at := v.Info().Size, make([]blockingCall, len(ranges)), int64(0)
	if fps != nil && len(fps) != len(data)/BlockSize {
		return fmt.Errorf("%w read of %d bytes with %d fingerprints: give one for each block", ErrInvalid, len(data), len(fps))
	}
	for i, r := range ranges {
		if r.Offset|r.Length < 0 || (r.Offset|r.Length)%BlockSize != 0 || r.Offset > int64(firstWhole(size))*BlockSize-r.Length || r.Length > int64(len(data))-at {
			return fmt.Errorf("%w read of %d bytes at %d: give whole blocks of the volume, and room for them", ErrInvalid, r.Length, r.Offset)
		}
		calls[i] = newCall(Request{Op: OpRead, Offset: r.Offset, Length: min(r.Length, size-r.Offset), once: true}, data[at:][:r.Length])
		if fps != nil {
			calls[i].fps = fps[at/BlockSize:][:r.Length/BlockSize]
		}
		at += r.Length
	}
	patience, cancel := v.pool.fetcher.untilHurried(ctx)
	defer cancel()
	if err := v.doWithin(patience, calls); err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	for i := range calls {
		c := &calls[i]
		beyond := c.data[c.request.Length:]
		if clear(beyond); len(beyond) > 0 && fps != nil {
			c.fps[len(c.fps)-1] = v.pool.contentFingerprint(c.data[len(c.data)-BlockSize:])
		}
	}
	return nil
}

// contentFingerprint is as Payload.Holds gives it.
func (p *Pool) contentFingerprint(block []byte) core.Fingerprint {
	if core.IsZero(block) {
		return core.Fingerprint{}
	}
	return p.meta.Fingerprint(block)
}

// ReadStored fills a block with the content that has this fingerprint, verified,
// and reports whether it could. The index may have forgotten a block that is stored.
func (p *Pool) ReadStored(fp Fingerprint, block []byte) bool {
	if len(block) != BlockSize || p.enter() != nil {
		return false
	}
	defer p.users.Done()
	var b blocks.Block
	err := p.meta.Do(func() error {
		id, _, err := p.meta.Blocks.Find(fp)
		if id != 0 {
			b, err = p.meta.Blocks.Get(id)
		}
		return err
	})
	if err != nil || b.ID == 0 || b.Flags&blocks.Collides != 0 {
		return false
	}
	if err = p.meta.ReadBlock(b, block); err != nil {
		// The copy that the caller now gets elsewhere then repairs it.
		_, _ = p.markDamaged(b)
	}
	return err == nil
}
