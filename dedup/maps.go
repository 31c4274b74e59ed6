package dedup

import "fmt"

// A volume's map is a radix tree of fixed height. Volumes share nodes, and copy
// a shared node before changing it, so a clone costs one reference to a root.
//
// A leaf word is a mapEntry. Any other word is a child in the low half and the
// number of mapped blocks below it in the high half.
const mapHeight = 4

// childSpan is the number of blocks under one word of a node, by level.
// Leaves are level zero.
var childSpan = [mapHeight]lbn{1, pageWords, pageWords * pageWords, pageWords * pageWords * pageWords}

// mapEnd bounds the blocks that a map can address.
const mapEnd = lbn(pageWords * pageWords * pageWords * pageWords)

// mapEntry is a pbn, or lostEntry. Bits 40 to 62 are reserved and zero.
type mapEntry uint64

const lostEntry mapEntry = 1 << 63

func (e mapEntry) stored() bool { return e != 0 && e != lostEntry }

func (e mapEntry) count() int64 {
	if e.stored() {
		return 1
	}
	return 0
}

// subtree is a pointer to a node, from its parent or from a volume.
type subtree struct {
	Node   nodeID `json:"node"`
	Mapped int64  `json:"mapped"`
}

func (p *page) child(i uint64) subtree {
	w := p.word(i)
	return subtree{Node: nodeID(w), Mapped: int64(w >> 32)}
}

func (p *page) setChild(i uint64, s subtree) { p.setWord(i, uint64(s.Node)|uint64(s.Mapped)<<32) }

// pathTo returns the word to follow at each level.
func pathTo(l lbn) (path [mapHeight]uint64) {
	for level := range path {
		path[level], l = uint64(l%pageWords), l/pageWords
	}
	return path
}

// mapStore reads and changes the maps of all volumes. It requires Pool.mu.
type mapStore struct {
	pager  *pager
	nodes  *nodeTable
	blocks *blockTable
}

func (m *mapStore) lookup(root subtree, l lbn) (mapEntry, error) {
	path, node := pathTo(l), root.Node
	for level := mapHeight - 1; node.stored(); level-- {
		p, err := m.pager.get(tableMaps, uint64(node))
		if err != nil {
			return 0, err
		}
		if level == 0 {
			return mapEntry(p.word(path[0])), nil
		}
		node = p.child(path[level]).Node
	}
	if node == lostNode {
		return lostEntry, nil
	}
	return 0, nil
}

// resolve returns the block that holds l and its entry, or zero for a hole.
func (m *mapStore) resolve(root subtree, l lbn) (pbn, blockEntry, error) {
	e, err := m.lookup(root, l)
	if err != nil || e == 0 {
		return 0, blockEntry{}, err
	}
	if e == lostEntry {
		return 0, blockEntry{}, fmt.Errorf("its map was %w; write or discard the range to clear the error", ErrDamaged)
	}
	block, err := m.blocks.get(pbn(e))
	if err == nil && block.refs == 0 {
		err = fmt.Errorf("metadata is %w: block %d is mapped but free", ErrDamaged, e)
	}
	return pbn(e), block, err
}

// own makes s point at a node that nothing else does, and returns its page.
func (m *mapStore) own(s *subtree, level int) (*page, error) {
	if s.Node.stored() {
		refs, err := m.nodes.refs(s.Node)
		if err != nil {
			return nil, err
		}
		if refs == 1 {
			return m.pager.modify(tableMaps, uint64(s.Node))
		}
	}
	node, p, err := m.nodes.allocate()
	switch {
	case err != nil:
		return nil, err
	case s.Node == lostNode:
		lost := uint64(lostNode)
		if level == 0 {
			lost = uint64(lostEntry)
		}
		for i := range uint64(pageWords) {
			p.setWord(i, lost)
		}
	case s.Node != 0:
		if err := m.copyNode(p, s.Node, level); err != nil {
			return nil, err
		}
	}
	s.Node = node
	return p, nil
}

// copyNode trades a reference to a shared node for references to its children.
func (m *mapStore) copyNode(to *page, from nodeID, level int) error {
	p, err := m.pager.get(tableMaps, uint64(from))
	if err != nil {
		return err
	}
	*to = *p
	for i := range uint64(pageWords) {
		if level > 0 {
			err = m.nodes.retain(to.child(i).Node)
		} else if e := mapEntry(to.word(i)); e.stored() {
			err = m.blocks.retain(pbn(e))
		}
		if err != nil {
			return err
		}
	}
	return m.nodes.release(from)
}

// set maps l to b, whose reference the caller has taken.
func (m *mapStore) set(s *subtree, level int, path *[mapHeight]uint64, b pbn) error {
	p, err := m.own(s, level)
	if err != nil {
		return err
	}
	i := path[level]
	if level == 0 {
		old := mapEntry(p.word(i))
		p.setWord(i, uint64(b))
		s.Mapped += 1 - old.count()
		if old.stored() {
			return m.blocks.release(pbn(old))
		}
		return nil
	}
	child := p.child(i)
	before := child.Mapped
	err = m.set(&child, level-1, path, b)
	p.setChild(i, child)
	s.Mapped += child.Mapped - before
	return err
}
