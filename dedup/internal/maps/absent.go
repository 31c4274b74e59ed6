package maps

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// NextAbsent takes one step of a search for what is absent. It returns the first
// such block from a place on, or else where the search goes on.
func (m *Store) NextAbsent(root Subtree, from core.LBN) (at core.LBN, found bool, err error) {
	at, _, found, err = m.nextAbsent(root.Node, from)
	return at, found, err
}

// nextAbsent also returns the level of the node that has the marker, which is
// Height for the root itself.
func (m *Store) nextAbsent(node NodeID, from core.LBN) (at core.LBN, level int, found bool, err error) {
	part := core.Span{Hi: End}
	for level = Height; node.Stored() && from < End; {
		level--
		p, err := m.pager.Get(pager.Maps, uint64(node))
		if err != nil {
			return 0, 0, false, err
		}
		i := wordAt(part, level, from)
		for i < Ways && !mayLack(p.Page, level, i) {
			i++
		}
		if i == Ways {
			return part.Hi, 0, false, nil
		}
		if node, part = Child(p.Page, i).Node, childPart(part, level, i); level == 0 {
			node = AbsentNode
		}
	}
	if node != AbsentNode || from >= End {
		return End, 0, false, nil
	}
	return max(from, part.Lo), level, true, nil
}

// mayLack reports whether anything under a word can be absent.
func mayLack(p *pager.Page, level int, i uint64) bool {
	if level == 0 {
		return Entry(p.Word(i)) == Absent
	}
	child := Child(p, i)
	return child.Node == AbsentNode || child.Node.Stored() && child.Mapped < int64(ChildSpan[level])
}

// Adopt replaces the markers of one node by what the backing has there, if
// NextAbsent finds any. It prepares that itself, and changes nothing if it fails.
// What a repair has left absent in the backing too is lost.
func (m *Store) Adopt(root *Subtree, backing Subtree, from core.LBN) error {
	at, level, found, err := m.nextAbsent(root.Node, from)
	if !found {
		return err
	}
	if backing.Node == AbsentNode {
		backing.Node = LostNode
	}
	if level == Height {
		if err = m.PrepareShare(backing.Node); err == nil {
			m.Share(backing.Node)
			*root = backing
		}
		return err
	}
	a := adoption{Store: m, path: pathTo(at), level: level}
	if err = a.prepare(root.Node, backing.Node, at); err == nil {
		a.apply(root, Height-1)
	}
	return err
}

// An adoption is of the node at a level of a path.
type adoption struct {
	*Store
	path  [Height]uint64
	level int
	words [Ways]uint64 // the backing's
}

func (a *adoption) prepare(root, backing NodeID, at core.LBN) error {
	for level := Height - 1; level > a.level; level-- {
		word, err := a.Word(backing, level, a.path[level])
		if backing = NodeID(word); err != nil {
			return err
		}
	}
	for i := range a.words {
		var err error
		if a.words[i], err = a.Word(backing, a.level, uint64(i)); err != nil {
			return err
		}
		if a.words[i] == AbsentNode.filler(a.level) {
			a.words[i] = LostNode.filler(a.level)
		}
	}
	node, err := a.prepareOwn(root, at, a.level, sparesOfWrites)
	if err != nil {
		return err
	}
	p := a.pager.Peek(pager.Maps, uint64(node))
	for i, word := range a.words {
		switch {
		case p.Word(uint64(i)) != AbsentNode.filler(a.level):
		case a.level > 0:
			err = core.Worse(err, a.PrepareShare(NodeID(word)))
		case Entry(word).Block() != 0:
			err = core.Worse(err, a.blocks.PrepareRetain(Entry(word).Block()))
		}
	}
	return err
}

func (a *adoption) apply(s *Subtree, level int) {
	p := a.own(s, level)
	if level > a.level {
		child := Child(p.Page, a.path[level])
		s.Mapped -= child.Mapped
		a.apply(&child, level-1)
		s.Mapped += child.Mapped
		SetChild(p.Page, a.path[level], child)
	} else {
		s.Mapped += a.replaceMarkers(p.Page)
	}
	a.dropIfEmpty(s, p.Page)
}

func (a *adoption) replaceMarkers(p *pager.Page) (mapped int64) {
	for i := range uint64(Ways) {
		if p.Word(i) != AbsentNode.filler(a.level) {
			continue
		}
		if p.SetWord(i, a.words[i]); a.level > 0 {
			a.Share(Child(p, i).Node)
			mapped += Child(p, i).Mapped
		} else if id := Entry(a.words[i]).Block(); id != 0 {
			a.blocks.Retain(id)
			mapped++
		}
	}
	return mapped
}
