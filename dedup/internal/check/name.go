package check

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// describe names a volume as its user knows it.
func (c *checker) describe(v *catalog.Volume) string {
	switch {
	case v.Flags&catalog.Dying != 0:
		return "a volume that is being deleted"
	case v.Flags&catalog.Staged != 0:
		return "a volume that an unfinished command has left"
	case !v.Hidden():
		return fmt.Sprintf("volume %q", v.Name)
	}
	if c.hidden[v.ID] == "" {
		c.hidden = map[core.VolumeID]string{}
		for _, user := range slices.Backward(c.Catalog.All()) {
			if user.Flags&catalog.Kept != 0 {
				c.hidden[user.ID] = cmp.Or(c.hidden[user.ID], "a base that no volume needs any more")
			} else if !user.Hidden() {
				c.hidden[user.Base] = fmt.Sprintf("the base of volume %q", user.Name)
				c.hidden[user.Backing] = fmt.Sprintf("the backing of volume %q", user.Name)
			}
		}
	}
	return c.hidden[v.ID]
}

// nameDamage lists the ranges of every volume that cannot be read.
func (c *checker) nameDamage() (err error) {
	c.report.Damaged, err = c.visibleDamage()
	return err
}

func (c *checker) visibleDamage() ([]Range, error) {
	n := c.newDamageNamer()
	for _, n.volume = range c.Catalog.All() {
		if !n.volume.Hidden() {
			if _, err := n.visit(c.View(n.volume), maps.Height-1, 0); err != nil {
				return nil, err
			}
		}
	}
	return n.ranges, nil
}

type damageNamer struct {
	*checker
	volume *catalog.Volume
	ranges []Range
	sound  map[maps.View]bool // shared subtrees need one visit only
}

func (c *checker) newDamageNamer() *damageNamer {
	return &damageNamer{checker: c, sound: map[maps.View]bool{}}
}

// visit reports the damage under a node whose first block is base, and
// whether there was none.
func (n *damageNamer) visit(view maps.View, level int, base core.LBN) (sound bool, err error) {
	node := view.Resolved().Node
	if node == 0 || node == maps.AbsentNode || n.sound[view] {
		return true, nil
	}
	var p pager.Page
	lost := node == maps.LostNode
	if !lost {
		var damage error
		p, damage, err = n.read(pager.Maps, uint64(node))
		lost = damage != nil
	}
	if lost {
		n.add(base, base+maps.ChildSpan[level]*maps.Ways)
		return false, nil
	}
	sound = err == nil
	for i := uint64(0); i < maps.Ways && err == nil; i++ {
		at := base + core.LBN(i)*maps.ChildSpan[level]
		behind, errBehind := n.Maps.Word(view.Backing, level, i)
		if errors.Is(errBehind, core.ErrDamaged) {
			behind, errBehind = n.Maps.Word(maps.LostNode, level, i)
		}
		var ok bool
		if errBehind != nil {
			err = errBehind
		} else if level > 0 {
			ok, err = n.visit(maps.View{Node: maps.Child(&p, i).Node, Backing: maps.NodeID(behind)}, level-1, at)
		} else if ok = n.readable(maps.Entry(p.Word(i)).Or(maps.Entry(behind))); !ok {
			n.add(at, at+1)
		}
		sound = sound && ok
	}
	n.sound[view] = sound
	return sound, errors.Join(err, n.ctx.Err())
}

func (c *checker) readable(e maps.Entry) bool {
	if e.Block() == 0 || c.Blocks.Damaged() == 0 && len(c.report.Problems) == 0 {
		return e != maps.Lost
	}
	b, err := c.Blocks.Get(e.Block())
	return err == nil && b.ID != 0 && b.Flags&blocks.Damaged == 0
}

func (n *damageNamer) add(lo, hi core.LBN) {
	n.ranges = AddRange(n.ranges, n.volume, core.Span{Lo: lo, Hi: hi})
}

// AddRange extends a list of damage by blocks of a volume. A full list takes only
// the first range of each volume, since one that it left out would pass for sound.
func AddRange(list []Range, v *catalog.Volume, r core.Span) []Range {
	off, end := int64(r.Lo)*core.BlockSize, min(int64(r.Hi)*core.BlockSize, v.Size)
	switch last := len(list) - 1; {
	case off >= end:
	case last >= 0 && list[last].Volume == v.Name && list[last].Offset+list[last].Length == off:
		list[last].Length += end - off
	case len(list) < MaxFindings || list[last].Volume != v.Name:
		list = append(list, Range{v.Name, off, end - off})
	}
	return list
}
