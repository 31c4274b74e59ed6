package check

import (
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// mapAudit counts, for every node, the pointers to it and the blocks below it.
type mapAudit struct {
	*checker
	nodes  []auditedNode // by ID
	leaves []maps.NodeID

	volume  *catalog.Volume // that is being visited; nil for what no map reaches
	lost    []lostNode      // the first two that a repair has replaced
	markers []markerRun
}

type auditedNode struct {
	mapped     int64
	refs       uint32
	level      uint8
	unreadable bool
	marked     bool // a lost block lies below it
}

// auditMaps checks every volume's tree and the node table, and returns the
// leaves that can be read.
func (c *checker) auditMaps() ([]maps.NodeID, error) {
	a, err := c.visitMaps()
	if err == nil && len(a.lost) == 1 {
		a, err = a.reattach(a.lost[0])
	}
	if err == nil {
		err = a.addSoleLosses()
	}
	if err != nil {
		return nil, err
	}
	return a.leaves, a.auditNodeTable()
}

func (c *checker) visitMaps() (*mapAudit, error) {
	a := &mapAudit{checker: c, nodes: make([]auditedNode, int(c.Maps.Last)+1)}
	for _, v := range c.Catalog.All() {
		a.volume = v
		root, err := a.visit(v.Root, maps.Height-1, 0)
		if err != nil {
			return nil, err
		}
		if root.Node == maps.LostNode {
			a.noteMarker(0, nodeSpan(maps.Height-1, 0))
		}
		if root != v.Root {
			if c.found("%s: its map holds %d blocks, not %d", c.describe(v), root.Mapped, v.Root.Mapped); c.options.Repair {
				c.Catalog.SetRoot(v, root)
			}
		}
	}
	a.volume = nil
	return a, nil
}

// visit returns what a pointer to a node should be, whose first block is base.
func (a *mapAudit) visit(pointer maps.Subtree, level int, base core.LBN) (maps.Subtree, error) {
	node := pointer.Node
	if !node.Stored() {
		return maps.Subtree{Node: node}, nil
	}
	if int(node) >= len(a.nodes) || a.nodes[node].refs > 0 && int(a.nodes[node].level) != level {
		a.found("a map points at node %d, which cannot belong there", node)
		a.Catalog.SoleLosses = nil
		return maps.Subtree{Node: maps.LostNode}, nil
	}
	n := &a.nodes[node]
	if n.refs == 0 && !n.unreadable {
		n.refs, n.level = 1, uint8(level) // set first, so that a cycle is seen
		if err := a.visitWords(pointer, level, base); err != nil {
			return maps.Subtree{}, err
		}
		n.refs--
	}
	if n.unreadable {
		return maps.Subtree{Node: maps.LostNode}, nil
	}
	n.refs++
	return maps.Subtree{Node: node, Mapped: n.mapped}, nil
}

func (a *mapAudit) visitWords(pointer maps.Subtree, level int, base core.LBN) error {
	node, n := pointer.Node, &a.nodes[pointer.Node]
	stored, damage, err := a.read(pager.Maps, uint64(node))
	if damage != nil {
		a.found("%v; a repair gives up what it cannot find of the blocks that it mapped", damage)
	}
	if n.unreadable = damage != nil && !a.options.Repair; n.unreadable || err != nil {
		return err
	}
	// The node stays, since the volumes that share it with a base can have that one's backup.
	if damage != nil {
		a.noteLostNode(node, nodeSpan(level, base))
		if stored = lostPage(level); len(a.lost) < 2 {
			a.lost = append(a.lost, lostNode{pointer, level, base, a.volume})
		}
		if err := a.replace(pager.Maps, uint64(node), &stored); err != nil {
			return err
		}
	}
	right := stored
	for i := range uint64(maps.Ways) {
		at := core.Span{Lo: base + core.LBN(i)*maps.ChildSpan[level], Hi: base + core.LBN(i+1)*maps.ChildSpan[level]}
		if level == 0 {
			e := maps.Entry(stored.Word(i))
			if substitute, ok := a.substitutes[e]; ok {
				e = substitute
			}
			if e != 0 && e != maps.Absent && (e < maps.Entry(blocks.FirstID) || e >= maps.Entry(a.Blocks.End())) {
				if e != maps.Lost {
					e, a.Catalog.SoleLosses = maps.Lost, nil
				}
				a.noteMarker(node, at)
			}
			right.SetWord(i, uint64(e))
			n.mapped += e.Count()
			continue
		}
		child, err := a.visit(maps.Child(&stored, i), level-1, at.Lo)
		if err != nil {
			return err
		}
		if child.Node == maps.LostNode {
			a.noteMarker(node, at)
		}
		n.marked = n.marked || child.Node.Stored() && a.nodes[child.Node].marked
		maps.SetChild(&right, i, child)
		n.mapped += child.Mapped
	}
	if level == 0 {
		a.leaves = append(a.leaves, node)
	}
	if right != stored {
		a.found("map node %d disagrees with what lies below it", node)
		if err := a.replace(pager.Maps, uint64(node), &right); err != nil {
			return err
		}
	}
	return a.advance(0)
}

func lostPage(level int) (page pager.Page) {
	word := uint64(maps.LostNode)
	if level == 0 {
		word = uint64(maps.Lost)
	}
	for i := range uint64(maps.Ways) {
		page.SetWord(i, word)
	}
	return page
}

// newNode leaves its counts to the next audit.
func (c *checker) newNode(content *pager.Page) (maps.NodeID, error) {
	state := c.Maps.State
	state.Last++
	c.Maps.Restore(state)
	return state.Last, errors.Join(c.replace(pager.Maps, uint64(state.Last), content), c.advance(0))
}

func (a *mapAudit) auditNodeTable() error {
	state := a.Maps.State
	state.InUse = 0
	for n := range uint64(state.Last)/pager.PageWords + 1 {
		stored, damage, err := a.read(pager.NodeRefs, n)
		if err != nil {
			return err
		}
		var right pager.Page
		sound := damage == nil
		for i := range uint64(pager.PageWords) {
			var refs uint32
			if id := n*pager.PageWords + i; id < uint64(len(a.nodes)) {
				if refs = a.nodes[id].refs; a.generous {
					refs = max(refs, uint32(stored.Word(i)))
				}
			}
			right.SetWord(i, uint64(refs))
			state.InUse += int64(min(refs, 1))
			sound = sound && refs == uint32(stored.Word(i))
		}
		if sound {
			continue
		}
		a.found("map nodes from %d on: their reference counts are wrong or unreadable", n*pager.PageWords)
		if err := errors.Join(a.replace(pager.NodeRefs, n, &right), a.advance(0)); err != nil {
			return err
		}
	}
	if state != a.Maps.State {
		a.found("%d map nodes are in use, not %d", state.InUse, a.Maps.InUse)
	}
	if a.options.Repair {
		a.Maps.Restore(state)
	}
	return nil
}
