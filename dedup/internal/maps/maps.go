// Package maps leads from a volume's blocks to stored ones.
//
// A map is a radix tree of fixed height. Volumes share nodes, and copy a shared
// node before changing it, so a clone costs one reference to a root.
//
// It requires the ledger's lock. Each change has a Prepare method, which holds its
// pages and can fail, and must come right before it.
package maps

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// The shape of a map. A leaf word is an Entry. Any other word is a child in the
// low half and the number of mapped blocks below it in the high half.
const (
	Height = 4
	Ways   = pager.PageWords
	// End bounds the blocks that a map can address.
	End = core.LBN(Ways * Ways * Ways * Ways)
)

// ChildSpan is the number of blocks under one word of a node, by level.
// Leaves are level zero.
var ChildSpan = [Height]core.LBN{1, Ways, Ways * Ways, Ways * Ways * Ways}

// Entry is a block's ID, zero for a hole, Lost or Absent.
type Entry uint64

// Lost is what a repair could not recover. It fails to read until it is written
// or discarded.
const Lost Entry = 1 << 63

// Absent stands for what the volume's backing has at the same place. In a backing
// itself, it is what has not been fetched.
//
// Invariant: all volumes that reach a node with such a marker have one backing, or
// none. Without one the marker is lost, as in a volume that was salvaged.
const Absent Entry = 1 << 62

// Block returns the stored block, or zero.
func (e Entry) Block() core.BlockID { return core.BlockID(e &^ (Lost | Absent)) }

// Count is one if the entry maps a stored block.
func (e Entry) Count() int64 { return int64(min(e.Block(), 1)) }

// Subtree is a pointer to a node, from its parent or from a volume.
type Subtree struct {
	Node   NodeID `json:"node"`
	Mapped int64  `json:"mapped"`
}

// Child reads word i of an inner node.
func Child(p *pager.Page, i uint64) Subtree {
	w := p.Word(i)
	return Subtree{Node: NodeID(w), Mapped: int64(w >> 32)}
}

// SetChild writes word i of an inner node.
func SetChild(p *pager.Page, i uint64, s Subtree) { p.SetWord(i, uint64(s.Node)|uint64(s.Mapped)<<32) }

// pathTo returns the word to follow at each level.
func pathTo(l core.LBN) (path [Height]uint64) {
	for level := range path {
		path[level], l = uint64(l%Ways), l/Ways
	}
	return path
}

// Blocks counts the references from leaves to stored blocks.
type Blocks interface {
	PrepareRetain(core.BlockID) error
	Retain(core.BlockID)
	PrepareRelease(id core.BlockID, times int) error
	Release(id core.BlockID, discarded bool)
}

// Store holds the maps of all volumes.
type Store struct {
	Nodes
	blocks   Blocks
	lastWalk lastWalk
}

// New returns the maps of a checkpoint.
func New(p *pager.Pager, blocks Blocks, state State) *Store {
	return &Store{Nodes: Nodes{State: state, pager: p}, blocks: blocks}
}

// lastWalk is the last walk that reached a leaf. The next usually goes the same
// way: a write looks several times, and the blocks of a request are neighbours.
type lastWalk struct {
	root               NodeID
	leaf               core.LBN // the leaf's number within the volume
	changes, evictions uint64
	nodes              [Height]NodeID
	pages              [Height]pager.Ref
	owned              bool // known to share no node
	prepared           bool // held for Set
}

func (m *Store) onLastWalk(root NodeID, l core.LBN) bool {
	t := &m.lastWalk
	return t.leaf == l/Ways && t.root == root && root != 0 && t.changes == m.changes && t.evictions == m.pager.Evictions()
}

// Lookup returns what a volume has at l.
func (m *Store) Lookup(root Subtree, l core.LBN) (Entry, error) {
	t := &m.lastWalk
	if m.onLastWalk(root.Node, l) {
		return Entry(t.pages[0].Word(uint64(l % Ways))), nil
	}
	t.root, t.leaf, t.changes, t.evictions, t.owned = 0, l/Ways, m.changes, m.pager.Evictions(), false
	path, node := pathTo(l), root.Node
	for level := Height - 1; node.Stored(); level-- {
		p, err := m.pager.Get(pager.Maps, uint64(node))
		if err != nil {
			return 0, err
		}
		if t.nodes[level], t.pages[level] = node, p; level == 0 {
			t.root = root.Node
			return Entry(p.Word(path[0])), nil
		}
		node = Child(p.Page, path[level]).Node
	}
	return Entry(node.filler(0)), nil
}

// LeafShared returns the leaf that maps l, for those who share the lock. Without
// one, the entry is zero for a hole, and Lost if only Lookup can tell.
func (m *Store) LeafShared(root Subtree, l core.LBN) (*pager.Page, Entry) {
	path, node := pathTo(l), root.Node
	for level := Height - 1; node.Stored(); level-- {
		p := m.pager.GetShared(pager.Maps, uint64(node))
		if p == nil || level == 0 {
			return p, Lost
		}
		node = Child(p, path[level]).Node
	}
	if node.marker() {
		return nil, Lost
	}
	return nil, 0
}

// Target is the place that a write will change.
type Target struct {
	Old Entry
	// Owned says that its leaf exists and no other volume sees it, so that the
	// write needs no node.
	Owned bool
}

// Probe looks at the place of l in a volume.
func (m *Store) Probe(root Subtree, l core.LBN) (Target, error) {
	old, err := m.Lookup(root, l)
	t := &m.lastWalk
	if err != nil || t.root == 0 || t.owned {
		return Target{old, t.owned}, err
	}
	for _, node := range t.nodes {
		if refs, err := m.Refs(node); err != nil || refs > 1 {
			return Target{Old: old}, err
		}
	}
	if t.owned = true; m.onLastWalk(root.Node, l) {
		m.pager.NoteNeeded(t.pages[0]) // an overwrite may leave it as it is
	}
	return Target{old, true}, nil
}

// PrepareSet holds the way to l.
func (m *Store) PrepareSet(root Subtree, l core.LBN) (Target, error) {
	if l >= End {
		return Target{}, core.Damagef("block %d lies beyond any volume", l)
	}
	target, err := m.Probe(root, l)
	t := &m.lastWalk
	if t.prepared = target.Owned && m.onLastWalk(root.Node, l); err != nil {
		return target, err
	}
	if !t.prepared {
		_, err = m.prepareOwn(root.Node, l, 0, sparesOfWrites)
		return target, err
	}
	for _, p := range t.pages {
		err = core.Worse(err, m.pager.Keep(p))
	}
	return target, err
}

// Set maps l to e, and returns what was there. References to both are the
// caller's to take and to drop.
func (m *Store) Set(root *Subtree, l core.LBN, e Entry) (old Entry) {
	t, path := &m.lastWalk, pathTo(l)
	pages := t.pages
	if !t.prepared {
		for level, s := Height-1, *root; level >= 0; level-- {
			pages[level] = m.own(&s, level)
			if level == Height-1 {
				*root = s
			} else {
				SetChild(pages[level+1].Page, path[level+1], s)
			}
			s = Child(pages[level].Page, path[level])
		}
	}
	if old = Entry(pages[0].Word(path[0])); old != e {
		m.pager.Touch(pages[0]).SetWord(path[0], uint64(e))
	}
	if added := e.Count() - old.Count(); added != 0 {
		root.Mapped += added
		for level := 1; level < Height; level++ {
			child := Child(pages[level].Page, path[level])
			child.Mapped += added
			SetChild(m.pager.Touch(pages[level]), path[level], child)
		}
	}
	return old
}

// prepareOwn holds what it takes to own the nodes on the way to l, down to a
// level, and leave some spare. It returns the last of them as it is now.
func (m *Store) prepareOwn(node NodeID, l core.LBN, stop int, spare int64) (last NodeID, err error) {
	path, shared, needed := pathTo(l), false, 0
	for level := Height - 1; level >= stop; level-- {
		if last = node; !node.Stored() {
			needed++
			continue
		}
		p, errPage := m.pager.Hold(pager.Maps, uint64(node))
		refs, errRefs := m.holdRefs(node)
		if errNode := core.Worse(errPage, errRefs); errNode != nil {
			return 0, core.Worse(err, errNode)
		}
		if shared = shared || refs > 1; shared {
			needed++
			err = core.Worse(err, m.prepareCopy(p.Page, level))
		}
		node = Child(p.Page, path[level]).Node
	}
	return last, core.Worse(err, m.prepareNodes(needed, spare))
}

func (m *Store) prepareCopy(p *pager.Page, level int) (err error) {
	for i := uint64(0); i < Ways && (err == nil || core.IsObstacle(err)); i++ {
		if level > 0 {
			err = core.Worse(err, m.PrepareShare(Child(p, i).Node))
		} else if id := Entry(p.Word(i)).Block(); id != 0 {
			err = core.Worse(err, m.blocks.PrepareRetain(id))
		}
	}
	return err
}

// own makes s point at a node that nothing else does, and returns it for editing.
func (m *Store) own(s *Subtree, level int) pager.Ref {
	from := s.Node
	if from.Stored() && m.heldRefs(from) == 1 {
		return m.pager.Edit(pager.Maps, uint64(from))
	}
	s.Node = m.allocate()
	p := m.pager.Edit(pager.Maps, uint64(s.Node))
	switch from {
	case 0:
		clear(p.Body())
	case LostNode, AbsentNode:
		for i := range uint64(Ways) {
			p.SetWord(i, from.filler(level))
		}
	default:
		// A reference to the shared node is traded for references to its children.
		*p.Page = *m.pager.Peek(pager.Maps, uint64(from))
		for i := range uint64(Ways) {
			if level > 0 {
				m.Share(Child(p.Page, i).Node)
			} else if id := Entry(p.Word(i)).Block(); id != 0 {
				m.blocks.Retain(id)
			}
		}
		m.release(from)
	}
	return p
}
