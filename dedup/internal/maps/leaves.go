package maps

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// ErrLost is NextLeaf's error for a part of a map that a repair has given up.
var ErrLost = core.Damagef("part of a map is lost")

// NextLeaf takes one step of a walk through a map, which goes on at the end of
// the part that it returns. The leaf is nil if that part has only holes or, with
// ownedOnly, belongs to another volume too. With an error, the part is what
// cannot be reached. All between from and the part is holes.
func (m *Store) NextLeaf(root Subtree, from core.LBN, ownedOnly bool) (part core.Span, leaf *pager.Page, err error) {
	node := root.Node
	for level := Height - 1; ; level-- {
		if part.Hi = part.Lo + ChildSpan[level]*Ways; node == 0 {
			return part, nil, nil
		}
		if node == LostNode {
			return part, nil, ErrLost
		}
		if ownedOnly {
			if refs, err := m.Refs(node); err != nil || refs > 1 {
				return part, nil, err
			}
		}
		p, err := m.pager.Get(pager.Maps, uint64(node))
		if err != nil || level == 0 {
			return part, p.Page, err
		}
		i := uint64((max(from, part.Lo) - part.Lo) / ChildSpan[level])
		for i < Ways-1 && p.Word(i) == 0 {
			i++
		}
		node, part.Lo = Child(p.Page, i).Node, part.Lo+core.LBN(i)*ChildSpan[level]
	}
}
