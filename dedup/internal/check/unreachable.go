package check

import (
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// foundName begins the name of a volume that keeps what lay below lost nodes.
const foundName = "lost-and-found"

// keepUnreachable gives a volume to the nodes and blocks that have references, and that no map
// reaches. Where they belonged is not known, so they lie end to end: the largest parts first, and
// those of one size in the order of their IDs. It leaves the counts to the next audit.
func (c *checker) keepUnreachable() error {
	if damage, err := c.visibleDamage(); len(damage) == 0 && !c.Catalog.Incomplete || err != nil {
		return err
	}
	a, err := c.visitMaps()
	if err != nil {
		return err
	}
	subtrees, err := a.unreachableSubtrees()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(slices.Concat(subtrees[:]...), func(node maps.NodeID) bool { return a.nodes[node].marked }) {
		c.Catalog.SoleLosses = nil
	}
	built, err := a.mapUnreachableBlocks()
	for level := 1; level < maps.Height && err == nil; level++ {
		children := slices.Concat(subtrees[level-1], built)
		built = nil
		for some := range slices.Chunk(children, maps.Ways) {
			var page pager.Page
			for i, child := range some {
				page.SetWord(uint64(i), uint64(child))
			}
			node, errNode := c.newNode(&page)
			built, err = append(built, node), errors.Join(err, errNode)
		}
	}
	for _, root := range append(subtrees[maps.Height-1], built...) {
		if err == nil {
			err = c.addFoundVolume(root)
		}
	}
	return err
}

// unreachableSubtrees returns their first nodes by level, and visits them.
func (a *mapAudit) unreachableSubtrees() (subtrees [maps.Height][]maps.NodeID, _ error) {
	var candidates [maps.Height][]maps.NodeID
	for node := maps.NodeID(1); int(node) < len(a.nodes); node++ {
		if _, free := a.Maps.Refs(node); free != nil || a.nodes[node].refs > 0 {
			continue
		}
		level, err := a.guessLevel(node, maps.Height-1)
		if err != nil {
			return subtrees, err
		}
		if level >= 0 {
			candidates[level] = append(candidates[level], node)
		}
	}
	for level, nodes := range slices.Backward(candidates[:]) {
		for _, node := range nodes {
			if a.nodes[node].refs > 0 { // it lies below another
				continue
			}
			if _, err := a.visit(maps.Subtree{Node: node}, level, 0); err != nil {
				return subtrees, err
			}
			subtrees[level] = append(subtrees[level], node)
		}
	}
	return subtrees, nil
}

// guessLevel returns -1 for a node that leads to no block within so many levels. A word that counts
// blocks below it is too large to be a block's ID, unless the pool has over 2³² of those.
func (a *mapAudit) guessLevel(node maps.NodeID, most int) (int, error) {
	page, _, err := a.read(pager.Maps, uint64(node))
	level := -1
	for i := uint64(0); i < maps.Ways && err == nil; i++ {
		switch id, child := maps.Entry(page.Word(i)).Block(), maps.Child(&page, i).Node; {
		case id == 0:
		case id < a.Blocks.End():
			if b, _ := a.Blocks.Get(id); b.ID != 0 {
				level = 0
			}
		case most > 0 && child.Stored() && int(child) < len(a.nodes):
			if level, err = a.guessLevel(child, most-1); level >= 0 {
				return level + 1, err
			}
		}
	}
	return level, err
}

// mapUnreachableBlocks follows the visit of all leaves, and returns new ones.
func (a *mapAudit) mapUnreachableBlocks() (leaves []maps.NodeID, _ error) {
	var mapped core.Bitset
	for _, leaf := range a.leaves {
		p, err := a.Pager.Get(pager.Maps, uint64(leaf))
		if err != nil {
			return nil, err
		}
		for i := range uint64(maps.Ways) {
			mapped.Set(uint64(maps.Entry(p.Word(i)).Block()), true)
		}
	}
	var page pager.Page
	for id, n := blocks.FirstID, uint64(0); id < a.Blocks.End(); id++ {
		b, err := a.Blocks.Get(id)
		if err != nil {
			return nil, err
		}
		if b.ID != 0 && b.Flags&blocks.Damaged == 0 && !mapped.Has(uint64(id)) {
			page.SetWord(n, uint64(id))
			n++
		}
		if n == maps.Ways || n > 0 && id == a.Blocks.End()-1 {
			leaf, err := a.newNode(&page)
			if err != nil {
				return nil, err
			}
			leaves, page, n = append(leaves, leaf), pager.Page{}, 0
		}
	}
	return leaves, nil
}

func (c *checker) addFoundVolume(root maps.NodeID) error {
	end, err := c.mapEnd(root)
	if err != nil {
		return err
	}
	name, err := c.Catalog.AddSalvaged(catalog.Volume{Size: min(end.Offset(), catalog.MaxSize), Root: maps.Subtree{Node: root}}, foundName, "")
	if err != nil {
		return err
	}
	Note(&c.report.Repaired, "data whose place is lost is kept in the snapshot %q; delete that to free it", name)
	c.quiet, c.Maps.Displaced = true, true
	return nil
}

// mapEnd returns a block after the last that a map has.
func (c *checker) mapEnd(node maps.NodeID) (end core.LBN, _ error) {
	for level := maps.Height - 1; level >= 0; level-- {
		if !node.Stored() {
			return end + maps.ChildSpan[level]*maps.Ways, nil
		}
		p, err := c.Pager.Get(pager.Maps, uint64(node))
		if err != nil {
			return 0, err
		}
		last := uint64(maps.Ways - 1)
		for last > 0 && p.Word(last) == 0 {
			last--
		}
		end, node = end+core.LBN(last)*maps.ChildSpan[level], maps.Child(p.Page, last).Node
	}
	return end + 1, nil
}
