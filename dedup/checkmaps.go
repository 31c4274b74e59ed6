package dedup

import "errors"

// mapAudit counts, for every node, the pointers to it and the blocks below it.
type mapAudit struct {
	*checker
	nodes  []auditedNode // by nodeID
	leaves []nodeID
}

type auditedNode struct {
	mapped     int64
	refs       uint32
	level      uint8
	unreadable bool
}

// auditMaps checks every volume's tree and the node table, and returns the
// leaves that can be read.
func (c *checker) auditMaps() ([]nodeID, error) {
	a := &mapAudit{checker: c, nodes: make([]auditedNode, int(c.nodes.Last)+1)}
	for _, v := range c.sortedVolumes() {
		root, err := a.visit(v.state.Root.Node, mapHeight-1)
		if err != nil {
			return nil, err
		}
		if root != v.state.Root {
			c.found("volume %q: its map holds %d blocks, not %d", v.state.Name, root.Mapped, v.state.Root.Mapped)
			if c.options.Repair {
				v.state.Root = root
			}
		}
	}
	return a.leaves, a.auditNodeTable()
}

// visit returns what a pointer to a node should be.
func (a *mapAudit) visit(node nodeID, level int) (subtree, error) {
	if !node.stored() {
		return subtree{Node: node}, nil
	}
	if int(node) >= len(a.nodes) || a.nodes[node].refs > 0 && int(a.nodes[node].level) != level {
		a.found("a map points at node %d, which cannot belong there", node)
		return subtree{Node: lostNode}, nil
	}
	n := &a.nodes[node]
	if n.refs == 0 && !n.unreadable {
		n.refs, n.level = 1, uint8(level) // set first, so that a cycle is seen
		if err := a.visitWords(node, level); err != nil {
			return subtree{}, err
		}
		n.refs--
	}
	if n.unreadable {
		return subtree{Node: lostNode}, nil
	}
	n.refs++
	return subtree{node, n.mapped}, nil
}

func (a *mapAudit) visitWords(node nodeID, level int) error {
	n := &a.nodes[node]
	cached, err := a.pager.get(tableMaps, uint64(node))
	if errors.Is(err, ErrDamaged) {
		a.found("%v; the blocks that it mapped are lost", err)
		n.unreadable = true
		return nil
	}
	if err != nil {
		return err
	}
	stored := *cached
	right := stored
	for i := range uint64(pageWords) {
		if level == 0 {
			e := mapEntry(stored.word(i))
			if e.stored() && (pbn(e) < firstDataBlock || e >= mapEntry(len(a.space.regions))*regionBlocks) {
				e = lostEntry
			}
			right.setWord(i, uint64(e))
			n.mapped += e.count()
			continue
		}
		child, err := a.visit(stored.child(i).Node, level-1)
		if err != nil {
			return err
		}
		right.setChild(i, child)
		n.mapped += child.Mapped
	}
	if level == 0 {
		a.leaves = append(a.leaves, node)
	}
	if right != stored {
		a.found("map node %d disagrees with what lies below it", node)
		if err := a.replacePage(tableMaps, uint64(node), &right); err != nil {
			return err
		}
	}
	return a.advance(0)
}

// replacePage stores a rebuilt page, if this is a repair.
func (c *checker) replacePage(t tableID, n uint64, content *page) error {
	if !c.options.Repair {
		return nil
	}
	p, err := c.pager.blank(t, n)
	if err == nil {
		*p = *content
	}
	return err
}

func (a *mapAudit) auditNodeTable() error {
	t := a.checker.nodes
	var inUse int64
	sound := true
	for id := nodeID(1); id <= t.Last; id++ {
		refs := a.nodes[id].refs
		if refs > 0 {
			inUse++
		}
		w, err := t.word(id)
		if err != nil && !errors.Is(err, ErrDamaged) {
			return err
		}
		sound = sound && err == nil && uint32(w) == refs && (refs == 0 || w>>32 == 0)
	}
	// Rebuilding this table loses nothing, whatever kept it from being read.
	if sound && inUse == t.InUse && a.freeListHolds(int64(t.Last)-inUse) {
		return nil
	}
	if a.found("the reference counts of map nodes are wrong or unreadable"); !a.options.Repair {
		return nil
	}
	t.Free, t.InUse = 0, inUse
	for n := range uint64(t.Last)/pageWords + 1 {
		var right page
		for id := nodeID(max(n*pageWords, 1)); id <= t.Last && uint64(id) < (n+1)*pageWords; id++ {
			w := uint64(a.nodes[id].refs)
			if w == 0 {
				w, t.Free = uint64(t.Free)<<32, id
			}
			right.setWord(uint64(id)%pageWords, w)
		}
		if err := errors.Join(a.replacePage(tableNodeRefs, n, &right), a.advance(0)); err != nil {
			return err
		}
	}
	return nil
}

// freeListHolds reports whether the free list is exactly n unused nodes.
func (a *mapAudit) freeListHolds(n int64) bool {
	t := a.checker.nodes
	id := t.Free
	for ; n > 0 && id != 0 && id <= t.Last && a.nodes[id].refs == 0; n-- {
		w, err := t.word(id)
		if err != nil {
			return false
		}
		id = nodeID(w >> 32)
	}
	return n == 0 && id == 0
}
