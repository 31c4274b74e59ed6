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
	size, length := v.Info().Size, int64(len(data))
	if off < 0 || (off|length)%BlockSize != 0 || off > int64(firstWhole(size))*BlockSize-length || fps != nil && len(fps) != len(data)/BlockSize {
		return fmt.Errorf("%w read of %d bytes at %d, with %d fingerprints: give whole blocks of the volume", ErrInvalid, length, off, len(fps))
	}
	patience, cancel := v.pool.fetcher.untilHurried(ctx)
	defer cancel()
	n := min(length, size-off)
	call := newCall(Request{Op: OpRead, Offset: off, Length: n, once: true}, data)
	call.fps = fps
	if err := v.doWithin(patience, []blockingCall{call}); err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if clear(data[n:]); n < length && fps != nil {
		fps[len(fps)-1] = v.pool.contentFingerprint(data[length-BlockSize:])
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
