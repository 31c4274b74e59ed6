package check

import (
	"cmp"
	"iter"
	"slices"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// A kept volume equals a version in a store. So whatever it has lost can be fetched, and is right for
// every volume that shares that node or block with it. Beyond that and the SoleLosses nothing is taken:
// it might be older content.

// A Backup is parts of such a version.
type Backup struct {
	Kept   catalog.Volume
	Ranges []core.Range  // ascending
	Into   core.VolumeID // the hidden volume that they were fetched into, at the same offsets
}

// wanted returns what the kept volumes have lost, if the user of the repair asks.
func (c *checker) wanted() (backups []Backup, _ error) {
	if c.options.Wanted == nil || !c.options.Repair || !c.mapsLost && c.Blocks.Damaged() == 0 {
		return nil, nil
	}
	n := c.newDamageNamer()
	for _, n.volume = range c.Catalog.All() {
		if n.ranges = nil; !n.volume.Available() {
			continue
		}
		if _, err := n.visit(c.View(n.volume), maps.Height-1, 0); err != nil {
			return nil, err
		}
		backup := Backup{Kept: *n.volume}
		for _, r := range n.ranges {
			backup.Ranges = append(backup.Ranges, core.Range{Offset: r.Offset, Length: r.Length})
		}
		if len(backup.Ranges) > 0 {
			backups = append(backups, backup)
		}
	}
	return backups, nil
}

// restore changes the kept volumes' nodes in place, and leaves the counts to the next audit.
func (c *checker) restore() error {
	for _, backup := range c.options.Fetched {
		kept, fetched := c.Catalog.Get(backup.Kept.ID), c.Catalog.Get(backup.Into)
		if kept == nil || fetched == nil || !kept.Available() {
			continue
		}
		r, bytes := restorer{checker: c}, int64(0)
		for _, part := range backup.Ranges {
			r.know(core.Span{Lo: core.BlockOf(part.Offset), Hi: core.BlockOf(part.Offset + part.Length)})
			bytes += part.Length
		}
		// Beyond the end lie zeros, unless a larger volume may still have blocks there.
		if last := backup.Ranges[len(backup.Ranges)-1]; !kept.Shrunk && last.Offset+last.Length == kept.Size {
			r.know(core.Span{Lo: core.BlockOf(kept.Size), Hi: maps.End})
		}
		if err := r.restoreCopies(kept, fetched); err != nil {
			return err
		}
		root, err := r.visit(kept.Root.Node, fetched.Root.Node, maps.Height-1, 0)
		if err != nil {
			return err
		}
		c.Catalog.SetRoot(kept, maps.Subtree{Node: root, Mapped: kept.Root.Mapped})
		Note(&c.report.Repaired, "%d bytes that could not be read; taken from the backup %s", bytes, kept.Ref)
		c.quiet = true
	}
	return nil
}

type restorer struct {
	*checker
	known []core.Span // ascending, with gaps between them
	// passed is nil for the kept volume. For the others, whose markers alone are restored, it has the nodes to leave alone.
	passed map[maps.NodeID]bool
}

func (r *restorer) know(s core.Span) {
	if last := len(r.known) - 1; last >= 0 && r.known[last].Hi == s.Lo {
		r.known[last].Hi = s.Hi
	} else if !s.Empty() {
		r.known = append(r.known, s)
	}
}

// within yields the parts of a span that are known.
func (r *restorer) within(s core.Span) iter.Seq[core.Span] {
	return func(yield func(core.Span) bool) {
		i, _ := slices.BinarySearchFunc(r.known, s.Lo+1, func(s core.Span, l core.LBN) int { return cmp.Compare(s.Hi, l) })
		for i < len(r.known) && r.known[i].Lo < s.Hi && yield(core.Span{Lo: max(r.known[i].Lo, s.Lo), Hi: min(r.known[i].Hi, s.Hi)}) {
			i++
		}
	}
}

// knows reports whether some of a span was fetched, and whether all was.
func (r *restorer) knows(lo, hi core.LBN) (some, all bool) {
	for first := range r.within(core.Span{Lo: lo, Hi: hi}) {
		return true, first == core.Span{Lo: lo, Hi: hi}
	}
	return false, false
}

// visit takes the nodes of the kept and the fetched volume whose first block is base, and returns what the former should be.
func (r *restorer) visit(node, fetched maps.NodeID, level int, base core.LBN) (_ maps.NodeID, err error) {
	switch some, all := r.knows(base, base+maps.ChildSpan[level]*maps.Ways); {
	case node == maps.LostNode && all:
		return fetched, nil
	case node == maps.LostNode && some:
		if node, err = r.newNode(new(lostPage(level))); err != nil {
			return 0, err
		}
	case !some || !node.Stored() || r.passed[node]:
		return node, nil
	case r.passed != nil:
		r.passed[node] = true
	}
	stored, damage, err := r.read(pager.Maps, uint64(node))
	right := stored
	for i := uint64(0); i < maps.Ways && err == nil && damage == nil; i++ {
		err = r.restoreWord(&right, i, fetched, level, base+core.LBN(i)*maps.ChildSpan[level])
	}
	if err = cmp.Or(err, damage); err == nil && right != stored {
		err = r.replace(pager.Maps, uint64(node), &right)
	}
	return node, cmp.Or(err, r.advance(0))
}

func (r *restorer) restoreWord(page *pager.Page, i uint64, fetched maps.NodeID, level int, at core.LBN) error {
	word, err := r.Maps.Word(fetched, level, i)
	if err != nil {
		return err
	}
	if level > 0 {
		child := maps.Child(page, i)
		child.Node, err = r.visit(child.Node, maps.NodeID(word), level-1, at)
		maps.SetChild(page, i, child)
		return err
	}
	switch e := maps.Entry(page.Word(i)); {
	case !r.knowsBlock(at) || r.readable(e):
	case e == maps.Lost:
		page.SetWord(i, word)
	case r.passed == nil:
		if r.substitutes == nil {
			r.substitutes = map[maps.Entry]maps.Entry{}
		}
		r.substitutes[e] = maps.Entry(word)
	}
	return nil
}

func (r *restorer) knowsBlock(l core.LBN) bool { known, _ := r.knows(l, l+1); return known }
