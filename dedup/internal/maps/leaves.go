package maps

import (
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// Word returns word i of a node at a level, be it stored, a hole or a marker.
func (m *Store) Word(n NodeID, level int, i uint64) (uint64, error) {
	if !n.Stored() {
		return n.filler(level), nil
	}
	p, err := m.pager.Get(pager.Maps, uint64(n))
	if err != nil {
		return 0, err
	}
	return p.Word(i), nil
}

// appendEntries appends all that a leaf has.
func (m *Store) appendEntries(entries []Entry, leaf NodeID) ([]Entry, error) {
	if !leaf.Stored() {
		for range Ways {
			entries = append(entries, Entry(leaf.filler(0)))
		}
		return entries, nil
	}
	p, err := m.pager.Get(pager.Maps, uint64(leaf))
	for i := uint64(0); err == nil && i < Ways; i++ {
		entries = append(entries, Entry(p.Word(i)))
	}
	return entries, err
}

// wordAt returns the word that leads to l, or the first, in a node that maps part.
func wordAt(part core.Span, level int, l core.LBN) uint64 {
	return uint64((max(l, part.Lo) - part.Lo) / ChildSpan[level])
}

// childPart returns the blocks under word i of a node that maps part.
func childPart(part core.Span, level int, i uint64) core.Span {
	lo := part.Lo + core.LBN(i)*ChildSpan[level]
	return core.Span{Lo: lo, Hi: lo + ChildSpan[level]}
}

// NextOwned takes one step of a walk through several maps at once, which goes on
// at end. It appends the entries of the leaves that no other map reaches. A node
// has the same place in all maps, so those that point at it are met together.
func (m *Store) NextOwned(roots []NodeID, from core.LBN, entries []Entry) (end core.LBN, _ []Entry, err error) {
	part, pointers := core.Span{Hi: End}, slices.Clone(roots)
	for level := Height - 1; ; level-- {
		owned, err := m.ownedAmong(pointers)
		if err != nil || len(owned) == 0 {
			return part.Hi, entries, err
		}
		if level == 0 {
			for _, leaf := range owned {
				if entries, err = m.appendEntries(entries, leaf); err != nil {
					break
				}
			}
			return part.Hi, entries, err
		}
		i := wordAt(part, level, from)
		for pointers = pointers[:0]; len(pointers) == 0 && i < Ways; i++ {
			for _, node := range owned {
				word, err := m.Word(node, level, i)
				if err != nil {
					return 0, entries, err
				}
				if NodeID(word).Stored() {
					pointers = append(pointers, NodeID(word))
				}
			}
		}
		part = childPart(part, level, i-1)
	}
}

// ownedAmong returns, once each, the nodes that have no references but these.
func (m *Store) ownedAmong(pointers []NodeID) (owned []NodeID, err error) {
	slices.Sort(pointers)
	for i, n := 0, 1; i < len(pointers); i, n = i+n, 1 {
		for i+n < len(pointers) && pointers[i+n] == pointers[i] {
			n++
		}
		if !pointers[i].Stored() {
			continue
		}
		refs, err := m.Refs(pointers[i])
		if err != nil {
			return nil, err
		}
		if refs <= uint32(n) {
			owned = append(owned, pointers[i])
		}
	}
	return owned, nil
}

// SkipSound passes over what lies below Sound nodes, and returns where that ends. If that is
// at, it also returns any leaf that is stored there. A node whose children are Sound becomes so.
func (m *Store) SkipSound(root NodeID, at core.LBN) (next core.LBN, leaf NodeID, err error) {
	node, part := root, core.Span{Hi: End}
	for level := Height - 1; !m.sound(node); level-- {
		if !node.Stored() {
			return at, 0, nil
		}
		if level == 0 {
			return at, node, nil
		}
		p, err := m.pager.Get(pager.Maps, uint64(node))
		if err != nil {
			return at, 0, err
		}
		here := wordAt(part, level, at)
		i := m.firstUnsound(p.Page, here)
		if i == Ways && m.firstUnsound(p.Page, 0) == Ways {
			m.Sound.Set(uint64(node), true)
		}
		if i > here {
			return childPart(part, level, i).Lo, 0, nil
		}
		node, part = Child(p.Page, i).Node, childPart(part, level, i)
	}
	return part.Hi, 0, nil
}

func (m *Store) sound(n NodeID) bool { return n == 0 || n.Stored() && m.Sound.Has(uint64(n)) }

// firstUnsound returns Ways if no child from word i on is.
func (m *Store) firstUnsound(p *pager.Page, i uint64) uint64 {
	for i < Ways && m.sound(Child(p, i).Node) {
		i++
	}
	return i
}
