package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
)

// Change is a range of bytes in which a volume differs from another. It begins at
// a multiple of the block size, and ends at one or with the volume.
type Change struct {
	Offset, Length int64
	// Hole says that it now reads as zeros. Any other change may hold zeros too.
	Hole bool
}

// Changes is dedup.Volume.Changes.
func (v *Volume) Changes(job *background.Job, from *Volume, visit func(Change) error) error {
	to, old := v.Current(), catalog.Volume{Flags: catalog.ReadOnly}
	if from != nil {
		old = from.Current()
	}
	if to.Flags&catalog.ReadOnly == 0 || old.Flags&(catalog.ReadOnly|catalog.Kept) == 0 || from != nil && from.set != v.set {
		return fmt.Errorf("%w comparison: both volumes must be read-only, and in one pool", core.ErrInvalid)
	}
	c := comparison{job: job, to: v, size: to.Size, visit: visit}
	common := min(to.Size, old.Size)
	shared := core.Span{Hi: core.BlockAfter(common)}
	// A block that one of them ends in is not the same, whatever its maps say.
	cutShort := to.Size != old.Size && common%core.BlockSize != 0
	if cutShort {
		shared.Hi--
	}
	if err := c.walk(from, shared); err != nil {
		return err
	}
	if cutShort {
		c.note(core.Span{Lo: shared.Hi, Hi: shared.Hi + 1}, false)
	}
	if err := c.walk(nil, core.Span{Lo: core.BlockAfter(common), Hi: to.Blocks()}); err != nil {
		return err
	}
	return c.emit(0)
}

// nextLazyData is NextData for a volume that has a backing.
func (v *Volume) nextLazyData(off int64) (start, end int64, err error) {
	size := v.Current().Size
	c := comparison{to: v, size: size}
	for rest := (core.Span{Lo: core.BlockOf(off), Hi: core.BlockAfter(size)}); len(c.found) == 0; {
		if off >= size || rest.Empty() {
			return 0, 0, io.EOF
		}
		if err := v.set.ledger.Do(func(tx *ledger.Tx) error { return c.step(tx, nil, &rest) }); err != nil {
			return 0, 0, err
		}
	}
	return max(c.found[0].Offset, off), c.found[0].Offset + c.found[0].Length, nil
}

// A comparison finds the changes of one volume.
type comparison struct {
	job    *background.Job
	to     *Volume
	size   int64
	visit  func(Change) error
	found  []Change // in the last step, and one before that may go on
	leaves maps.Leaves
}

func (c *comparison) walk(from *Volume, rest core.Span) error {
	for !rest.Empty() {
		c.job.Resume() // the visitor's time is not ours
		err := c.to.set.ledger.Do(func(tx *ledger.Tx) error { return c.step(tx, from, &rest) })
		if err = cmp.Or(err, c.job.Advance(0)); err != nil {
			return err
		}
		if err := c.emit(1); err != nil {
			return err
		}
	}
	return nil
}

// emit passes on all but the last few changes.
func (c *comparison) emit(keep int) error {
	n := max(len(c.found)-keep, 0)
	for _, change := range c.found[:n] {
		if err := c.visit(change); err != nil {
			return err
		}
	}
	c.found = append(c.found[:0], c.found[n:]...)
	return nil
}

func (c *comparison) note(r core.Span, hole bool) {
	bytes := r.Bytes(c.size)
	if n := len(c.found) - 1; n >= 0 && c.found[n].Hole == hole && c.found[n].Offset+c.found[n].Length == bytes.Offset {
		c.found[n].Length += bytes.Length
	} else if bytes.Length > 0 {
		c.found = append(c.found, Change{bytes.Offset, bytes.Length, hole})
	}
}

// step compares one leaf at most, and takes what it has done from rest.
func (c *comparison) step(tx *ledger.Tx, from *Volume, rest *core.Span) error {
	to, old := c.to.state, &catalog.Volume{}
	if from != nil {
		old = from.state
	}
	if err := cmp.Or(to.Permit(false, 0), old.Permit(false, 0)); err != nil {
		return err
	}
	oneBacking := to.Backing == old.Backing
	d, err := tx.Maps.Compare(tx.View(old), tx.View(to), oneBacking, rest.Lo, &c.leaves)
	if err != nil {
		return err
	}
	part := core.Span{Lo: max(d.Part.Lo, rest.Lo), Hi: min(d.Part.Hi, rest.Hi)}
	if len(d.To) == 1 {
		c.note(part, d.To[0] == 0)
	}
	for l := part.Lo; len(d.To) > 1 && l < part.Hi; l++ {
		e := d.To[l-d.Part.Lo]
		same, err := sameContent(tx.Blocks, d.From[l-d.Part.Lo], e, oneBacking)
		if rest.Lo = l; err != nil {
			return err
		}
		if !same {
			c.note(core.Span{Lo: l, Hi: l + 1}, e == 0)
		}
	}
	rest.Lo = d.Part.Hi
	return nil
}

// sameContent compares two entries that are both in maps now, so that neither's ID
// can have been reused. One content may well have two IDs.
func sameContent(table *blocks.Table, a, b maps.Entry, oneBacking bool) (bool, error) {
	if a == b || a.Block() == 0 || b.Block() == 0 {
		return a == b && a != maps.Lost && (a != maps.Absent || oneBacking), nil
	}
	x, errA := table.Entry(a.Block())
	y, errB := table.Entry(b.Block())
	err := core.Worse(errA, errB)
	if errors.Is(err, core.ErrDamaged) {
		return false, nil // the read of the block tells whether that matters
	}
	return x.Refs > 0 && x.Fingerprint == y.Fingerprint && (x.Flags|y.Flags)&blocks.Collides == 0, err
}
