package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// StageSalvage is StagePull and Fill for a version that may be damaged. It waits out
// any outage, and tells lost, in order, the ranges that damage withholds. Those fail
// to read until they are written or discarded, as after a repair. A volume that has
// any gets no base, since it is not the version.
func (p *Pool) StageSalvage(ctx context.Context, o Pull, progress func(done, total int64), lost func(Range)) (*Volume, error) {
	record, err := o.record()
	if err != nil {
		return nil, err
	}
	// This keeps a backing of exactly this version while that fills. A base that is
	// lazy itself would have the markers of another.
	holder, err := p.stagePull(ctx, Pull{Ref: o.Ref, Size: o.Size}, func(kept *catalog.Volume) bool {
		return kept.Backing == 0 || kept.Backing == kept.ID
	})
	if err != nil {
		return nil, err
	}
	if err = holder.awaitFill(ctx, progress, true); err != nil && !errors.Is(err, errOnlyDamageLeft) {
		return nil, errors.Join(err, holder.Abandon())
	}
	// The backing is copied and not given up: other pulls may share it, and the
	// damage may yet be mended for them.
	v, err := only(p.create(func() ([]journal.Record, error) {
		record.Source = holder.state.Base
		return []journal.Record{record}, nil
	}))
	if err != nil {
		return nil, errors.Join(err, holder.Abandon())
	}
	if err := errors.Join(v.giveUpAbsent(ctx, lost), holder.Abandon()); err != nil {
		return nil, errors.Join(err, v.Abandon())
	}
	return v, nil
}

// giveUpAbsent parts a copy of a backing from it, which leaves its markers lost.
func (v *Volume) giveUpAbsent(ctx context.Context, lost func(Range)) error {
	s := v.current()
	if s.Backing == 0 {
		return nil
	}
	if err := v.amend(journal.Record{Kind: journal.Detach, Flags: journal.FromBase | journal.FromBacking}, always); err != nil {
		return err
	}
	if err := v.unmapFrom(s.Blocks(), v.pool.newPacer(), always); err != nil {
		return err
	}
	return v.absentRanges(ctx, lost)
}

// Unreadable reports whether a read has failed on damage, which a salvage goes past. A remote
// that is away fails none.
func Unreadable(err error) bool {
	return errors.Is(err, ErrDamaged) || errors.Is(err, core.ErrUnreadable)
}

// SalvageBlocks is ReadBlocks, but goes on past the blocks that cannot be read, be
// the damage in the data, the metadata or a remote. It clears them, and tells lost, in order.
func (v *Volume) SalvageBlocks(ctx context.Context, data []byte, off int64, lost func(Range)) error {
	if err := v.ReadBlocks(ctx, data, off, nil); !Unreadable(err) {
		return err
	}
	patience, cancel := v.pool.fetcher.untilHurried(ctx)
	defer cancel()
	all := core.Span{Lo: core.LBN(off / BlockSize), Hi: firstWhole(off + int64(len(data)))}
	for leaf := all; leaf.Lo < all.Hi; leaf.Lo = leaf.Hi {
		leaf.Hi = min(leaf.Lo-leaf.Lo%maps.Ways+maps.Ways, all.Hi)
		if err := v.salvageLeaf(patience, leaf, data[(leaf.Lo-all.Lo)*BlockSize:(leaf.Hi-all.Lo)*BlockSize], lost); err != nil {
			return cmp.Or(ctx.Err(), err)
		}
	}
	return nil
}

// salvageLeaf reads each block by itself, and all at once, so that they share fetches.
func (v *Volume) salvageLeaf(patience context.Context, r core.Span, data []byte, lost func(Range)) error {
	size := v.current().Size
	clear(data)
	err := v.lookAtMap(func(root maps.Subtree) error {
		_, err := v.pool.meta.Maps.Lookup(root, r.Lo)
		return err
	})
	if Unreadable(err) {
		lost(rangeOf(r, size))
		return nil
	} else if err != nil {
		return err
	}
	calls := make([]blockingCall, r.Hi-r.Lo)
	for i := range calls {
		block := rangeOf(core.Span{Lo: r.Lo + core.LBN(i), Hi: r.Lo + core.LBN(i) + 1}, size)
		calls[i] = newCall(Request{Op: OpRead, Offset: block.Offset, Length: block.Length, once: true}, data[i*BlockSize:][:BlockSize])
	}
	if err := v.doWithin(patience, calls); !Unreadable(err) {
		return err
	}
	for i := range calls {
		if c := &calls[i]; Unreadable(c.err) {
			clear(c.data)
			lost(Range{c.request.Offset, c.request.Length})
		} else if c.err != nil {
			return fmt.Errorf("read at offset %d: %w", c.request.Offset, c.err)
		}
	}
	return nil
}

// NextSalvageData is NextData, but what a damaged map hides counts as data.
func (v *Volume) NextSalvageData(off int64) (start, end int64, err error) {
	if start, end, err = v.NextData(off); !Unreadable(err) {
		return start, end, err
	}
	// The damage may lie behind a long hole, which is crossed in halving steps.
	size, at := v.current().Size, core.LBN(off/BlockSize)
	for step := (firstWhole(size) - at) / 2; step >= maps.Ways; step /= 2 {
		var data core.Span
		err := v.lookAtMap(func(root maps.Subtree) (err error) {
			data, err = v.pool.meta.Maps.NextStep(root, core.Span{Lo: at, Hi: at + step})
			return err
		})
		if err != nil && !Unreadable(err) {
			return 0, 0, err
		}
		if err == nil && data.Empty() {
			at += step
		}
	}
	start = max(off, int64(at)*BlockSize)
	return start, min(start+maps.Ways*BlockSize, size), nil
}

func (v *Volume) lookAtMap(lookLocked func(root maps.Subtree) error) error {
	p := v.pool
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	return p.meta.Do(func() error {
		if err := v.state.Permit(false, 0); err != nil {
			return err
		}
		return lookLocked(v.state.Root)
	})
}
