package volume

import (
	"cmp"
	"context"
	"io"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
)

// ReadMap runs a transaction on the map of a volume that exists.
func (v *Volume) ReadMap(read func(m *maps.Store, root maps.Subtree) error) error {
	return v.set.ledger.Do(func(tx *ledger.Tx) error {
		if err := v.Exists(tx); err != nil {
			return err
		}
		return read(tx.Maps, v.state.Root)
	})
}

// NextData is dedup.Volume.NextData.
func (v *Volume) NextData(off int64) (start, end int64, err error) {
	off = max(off, 0)
	lazy := false
	err = v.ReadMap(func(m *maps.Store, root maps.Subtree) error {
		s := v.state
		if lazy = s.Backing != 0; lazy {
			return nil
		}
		run, err := m.NextRun(root, core.Span{Lo: core.BlockOf(off), Hi: s.Blocks()})
		if err != nil {
			return err
		}
		if run.Empty() || off >= s.Size {
			return io.EOF
		}
		start, end = max(run.Lo.Offset(), off), min(run.Hi.Offset(), s.Size)
		return nil
	})
	if lazy {
		return v.nextLazyData(off)
	}
	return start, end, err
}

// NextPresent returns the first block of r that the volume's own map may have. Without
// any, it returns the end of r.
func (v *Volume) NextPresent(r core.Span) (start core.LBN, err error) {
	err = v.ReadMap(func(m *maps.Store, root maps.Subtree) error {
		step, err := m.NextPresent(root, r)
		if start = step.Lo; step.Empty() {
			start = r.Hi
		}
		return err
	})
	return start, err
}

// EachBlock visits the stored blocks of a part of the volume, in order and under
// the ledger's lock, with their references. The volume may change meanwhile.
func (v *Volume) EachBlock(r core.Span, visit func(b blocks.Block, refs uint64)) error {
	const together = 64
	for !r.Empty() {
		err := v.set.ledger.Do(func(tx *ledger.Tx) error {
			if err := v.Exists(tx); err != nil {
				return err
			}
			step, err := tx.Maps.NextPresent(v.state.Root, r)
			if err != nil {
				return err
			}
			if step.Empty() {
				r.Lo = r.Hi
				return nil
			}
			for r.Lo = step.Lo; r.Lo < min(step.Lo+together, r.Hi); r.Lo++ {
				e, err := tx.Maps.Lookup(v.state.Root, r.Lo)
				if err != nil {
					return err
				}
				if e.Block() == 0 {
					continue
				}
				b, err := tx.Blocks.Get(e.Block())
				entry, errEntry := tx.Blocks.Entry(e.Block())
				if err = core.Worse(err, errEntry); err != nil {
					return err
				}
				visit(b, entry.Refs)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// NextAbsent returns the first markers of the volume's map from a block on. Without
// any, the run begins at maps.End.
func (v *Volume) NextAbsent(ctx context.Context, at core.LBN) (run core.Span, err error) {
	for run = (core.Span{Lo: at, Hi: at}); run.Empty() && run.Lo < maps.End && err == nil; {
		err = v.ReadMap(func(m *maps.Store, root maps.Subtree) error {
			next, err := m.NextAbsentRun(root, run.Lo)
			if err = cmp.Or(ctx.Err(), err); err == nil {
				run = next
			}
			return err
		})
	}
	return run, err
}

// AbsentRanges visits the markers within the volume's size, in order. A long run
// may come in several parts.
func (v *Volume) AbsentRanges(ctx context.Context, visit func(core.Range)) error {
	size := v.Current().Size
	for at := core.LBN(0); ; {
		run, err := v.NextAbsent(ctx, at)
		if err != nil || run.Lo >= core.BlockAfter(size) {
			return err
		}
		visit(run.Bytes(size))
		at = run.Hi
	}
}
