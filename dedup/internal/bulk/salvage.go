package bulk

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/volume"
)

// Unreadable reports whether a read has failed on damage, which a salvage goes past.
// A remote that is away fails none.
func Unreadable(err error) bool {
	return errors.Is(err, core.ErrDamaged) || errors.Is(err, core.ErrUnreadable)
}

// Salvage is dedup.Volume.SalvageBlocks.
func (b IO) Salvage(ctx context.Context, v *volume.Volume, data []byte, off int64, lost func(core.Range)) error {
	if err := b.Gather(ctx, v, data, []core.Range{{Offset: off, Length: int64(len(data))}}, nil); !Unreadable(err) {
		return err
	}
	all := core.Span{Lo: core.BlockOf(off), Hi: core.BlockAfter(off + int64(len(data)))}
	for leaf := all; leaf.Lo < all.Hi; leaf.Lo = leaf.Hi {
		leaf.Hi = min(leaf.Lo-leaf.Lo%maps.Ways+maps.Ways, all.Hi)
		if err := b.salvageLeaf(ctx, v, leaf, data[(leaf.Lo-all.Lo).Offset():(leaf.Hi-all.Lo).Offset()], lost); err != nil {
			return cmp.Or(ctx.Err(), err)
		}
	}
	return nil
}

// salvageLeaf reads each block by itself, and all at once, so that they share fetches.
func (b IO) salvageLeaf(ctx context.Context, v *volume.Volume, r core.Span, data []byte, lost func(core.Range)) error {
	size := v.Current().Size
	clear(data)
	err := v.ReadMap(func(m *maps.Store, root maps.Subtree) error {
		_, err := m.Lookup(root, r.Lo)
		return err
	})
	if Unreadable(err) {
		lost(r.Bytes(size))
		return nil
	} else if err != nil {
		return err
	}
	calls := make([]ioqueue.Call, r.Hi-r.Lo)
	for i := range calls {
		block := core.Span{Lo: r.Lo + core.LBN(i), Hi: r.Lo + core.LBN(i) + 1}.Bytes(size)
		calls[i] = ioqueue.Call{Op: ioqueue.OpRead, Offset: block.Offset, Length: block.Length, Data: data[i*core.BlockSize:][:core.BlockSize], Once: true}
	}
	if err := b.run(ctx, v, calls); !Unreadable(err) {
		return err
	}
	for i := range calls {
		if c := &calls[i]; Unreadable(c.Err) {
			clear(c.Data)
			lost(core.Range{Offset: c.Offset, Length: c.Length})
		} else if c.Err != nil {
			return fmt.Errorf("read at offset %d: %w", c.Offset, c.Err)
		}
	}
	return nil
}

// NextSalvageData is dedup.Volume.NextSalvageData.
func NextSalvageData(v *volume.Volume, off int64) (start, end int64, err error) {
	if start, end, err = v.NextData(off); !Unreadable(err) {
		return start, end, err
	}
	// The damage may lie behind a long hole, which is crossed in halving steps.
	size, at := v.Current().Size, core.BlockOf(off)
	for step := (core.BlockAfter(size) - at) / 2; step >= maps.Ways; step /= 2 {
		var data core.Span
		err := v.ReadMap(func(m *maps.Store, root maps.Subtree) (err error) {
			data, err = m.NextStep(root, core.Span{Lo: at, Hi: at + step})
			return err
		})
		if err != nil && !Unreadable(err) {
			return 0, 0, err
		}
		if err == nil && data.Empty() {
			at += step
		}
	}
	start = max(off, at.Offset())
	return start, min(start+maps.Ways*core.BlockSize, size), nil
}
