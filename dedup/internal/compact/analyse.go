package compact

import (
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/volume"
)

// SpanBlocks of a volume are judged together: 4 MiB, which is worth one seek.
const SpanBlocks = 1024

// An analysis is what one span of a volume could gain.
//
// A shared block that has been placed never moves again for the sake of order:
// volumes that want it in different orders would take it from each other for ever.
type analysis struct {
	movable []blocks.Block // in the volume's order, each once
	untried []blocks.Block // that may compress
	saved   int            // seeks, if all that can move did
	placed  int            // movable blocks that were laid out before
	blocks  int
}

func (c *Compactor) analyse(v *volume.Volume, r core.Span) (s analysis, err error) {
	var now, after seekCounter
	seen := map[core.BlockID]bool{}
	err = v.EachBlock(r, func(b blocks.Block, refs uint64) {
		if seen[b.ID] || b.Flags&blocks.Damaged != 0 || b.Location.PBN() == 0 {
			return
		}
		seen[b.ID] = true
		now.add(b.Location)
		untried := c.Store.Compresses() && b.Flags&blocks.Tried == 0
		if untried {
			s.untried = append(s.untried, b)
		}
		if untried || b.Flags&blocks.Placed == 0 || refs == 1 {
			s.movable = append(s.movable, b)
			s.placed += int(min(b.Flags&blocks.Placed, 1))
			after.add(core.At(1<<core.NumberBits - 1)) // they would all lie together
		} else {
			after.add(b.Location)
		}
	})
	// Each pack has its compressed blocks in one place, and the others behind them.
	s.saved, s.blocks = now.seeks-after.seeks-s.placed/blockstore.PackBlocks, len(seen)
	return s, err
}

// scattered reports whether rewriting the span pays. A few stray blocks do not
// move all the others again.
func (s *analysis) scattered() bool { return s.saved >= 3+s.placed/128 }

// seekCounter follows a read of blocks in the volume's order. Read-ahead lets it
// go on in a few places at once, and skip a little.
type seekCounter struct {
	seeks int
	heads []core.PBN // the latest last
}

func (c *seekCounter) add(at core.Location) {
	const places, skip = 4, 64
	i := slices.IndexFunc(c.heads, func(head core.PBN) bool { return at.PBN()-head <= skip })
	if i < 0 {
		c.seeks++
		if i = 0; len(c.heads) < places {
			c.heads = append(c.heads, at.PBN())
			return
		}
	}
	c.heads = append(slices.Delete(c.heads, i, i+1), at.PBN())
}
