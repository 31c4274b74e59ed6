package maps

import "vhost-dedup/dedup/internal/core"

// View is a node, and the one at the same place in the volume's backing.
type View struct{ Node, Backing NodeID }

// Resolved follows a marker into the backing.
func (v View) Resolved() View {
	if v.Node == AbsentNode {
		v.Node = v.Backing
	}
	return v
}

// Or is e, or what the backing has if e stands for that.
func (e Entry) Or(backing Entry) Entry {
	if e == Absent {
		return backing
	}
	return e
}

func (m *Store) below(v View, level int, i uint64) (View, error) {
	node, err := m.Word(v.Node, level, i)
	backing, errBacking := m.Word(v.Backing, level, i)
	return View{NodeID(node), NodeID(backing)}.Resolved(), core.Worse(err, errBacking)
}

// A Difference is a part of two maps. From and To are empty if they agree in it,
// have one entry each if that fills it, and otherwise one for each block.
type Difference struct {
	Part     core.Span
	From, To []Entry
}

// Leaves is room for the entries of a Difference.
type Leaves struct{ from, to, backing [Ways]Entry }

// Compare takes one step of a walk through two maps, which goes on at the end of
// the part that it returns. They agree between at and that part. With an error, the
// part is what cannot be reached. OneBacking says that what is absent in both is equal.
func (m *Store) Compare(from, to View, oneBacking bool, at core.LBN, room *Leaves) (d Difference, err error) {
	agree := func(a, b View) bool {
		return a.Node == b.Node && a.Node != LostNode && (a.Node != AbsentNode || oneBacking)
	}
	from, to, d.Part = from.Resolved(), to.Resolved(), core.Span{Hi: End}
	for level := Height - 1; !agree(from, to); level-- {
		if !from.Node.Stored() && !to.Node.Stored() {
			d.From, d.To = append(room.from[:0], Entry(from.Node.filler(0))), append(room.to[:0], Entry(to.Node.filler(0)))
			break
		}
		if level == 0 {
			d.From, d.To = room.from[:], room.to[:]
			return d, core.Worse(m.resolveLeaf(from, &room.from, &room.backing), m.resolveLeaf(to, &room.to, &room.backing))
		}
		for i := wordAt(d.Part, level, at); ; i++ {
			a, errFrom := m.below(from, level, i)
			b, errTo := m.below(to, level, i)
			if err = core.Worse(errFrom, errTo); err != nil {
				return d, err
			}
			if !agree(a, b) || i == Ways-1 {
				from, to, d.Part = a, b, childPart(d.Part, level, i)
				break
			}
		}
	}
	return d, nil
}

func (m *Store) resolveLeaf(v View, entries, backing *[Ways]Entry) error {
	_, err := m.appendEntries(entries[:0], v.Node)
	_, errBacking := m.appendEntries(backing[:0], v.Backing)
	for i := range entries {
		entries[i] = entries[i].Or(backing[i])
	}
	return core.Worse(err, errBacking)
}
