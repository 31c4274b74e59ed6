package check

import (
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// The children of a lost node have a reference more than the maps account for. If all such nodes
// together map as many blocks as its parent says, they are exactly its children. One that another
// volume has too, such as a base or a snapshot, belongs at the same offset as there.

type lostNode struct {
	maps.Subtree // as its parent had it
	level        int
	base         core.LBN
	volume       *catalog.Volume // one that has it
}

// reattach gives the only lost node those of its children whose place is certain, and returns the audit that counts then.
func (a *mapAudit) reattach(lost lostNode) (*mapAudit, error) {
	if lost.level == 0 || a.Maps.Displaced || a.Catalog.Incomplete {
		return a, nil
	}
	page := lostPage(lost.level)
	mapped, err := a.takeShared(lost, &page)
	if err != nil {
		return nil, err
	}
	unreachable, err := a.unreachableSubtrees()
	if err != nil {
		return nil, err
	}
	own := unreachable[lost.level-1]
	for _, node := range own {
		mapped += a.nodes[node].mapped
	}
	if mapped == lost.Mapped {
		lost.placeOwn(own, &page)
		if err := a.replace(pager.Maps, uint64(lost.Node), &page); err != nil {
			return nil, err
		}
	}
	quiet := a.quiet
	a.quiet = true
	defer func() { a.quiet = quiet }()
	return a.visitMaps()
}

// takeShared fills in the children that other volumes have, and returns how many blocks they map.
func (a *mapAudit) takeShared(lost lostNode, page *pager.Page) (mapped int64, _ error) {
	seen := map[maps.NodeID]bool{}
	for _, v := range a.Catalog.All() {
		node := v.Root.Node
		for level := maps.Height - 1; level > lost.level; level-- {
			word, err := a.Maps.Word(node, level, uint64(lost.base/maps.ChildSpan[level]%maps.Ways))
			if err != nil {
				return 0, err
			}
			node = maps.NodeID(word)
		}
		if !node.Stored() || seen[node] {
			continue
		}
		seen[node] = true
		peer, _, err := a.read(pager.Maps, uint64(node))
		if err != nil {
			return 0, err
		}
		for i := range uint64(maps.Ways) {
			child := maps.Child(&peer, i)
			if child.Mapped == 0 || seen[child.Node] {
				continue
			}
			if refs, _ := a.Maps.Refs(child.Node); refs > a.nodes[child.Node].refs {
				seen[child.Node], mapped = true, mapped+child.Mapped
				maps.SetChild(page, i, child)
			}
		}
	}
	return mapped, nil
}

// placeOwn puts a child that no other volume has into the only word that is left for it within the volume.
func (lost *lostNode) placeOwn(own []maps.NodeID, page *pager.Page) {
	if lost.volume.Shrunk { // so it may lie beyond the end
		return
	}
	var open []uint64
	for i := range uint64(maps.Ways) {
		switch {
		case lost.base+core.LBN(i)*maps.ChildSpan[lost.level] >= lost.volume.Blocks():
			page.SetWord(i, 0)
		case maps.Child(page, i).Node == maps.LostNode:
			open = append(open, i)
		}
	}
	if len(own) == 1 && len(open) == 1 {
		page.SetWord(open[0], uint64(own[0]))
	}
}
