package maps

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// span is relative to the first block of a node.
type span core.Span

func (r span) empty() bool { return r.Lo >= r.Hi }

// covers reports whether r includes all of the node.
func (r span) covers(level int) bool { return r.Lo == 0 && r.Hi == ChildSpan[level]*Ways }

// words returns the words of the node that r touches.
func (r span) words(level int) (first, end uint64) {
	return uint64(r.Lo / ChildSpan[level]), uint64(core.CeilDiv(r.Hi, ChildSpan[level]))
}

// within returns the part of r under word i, relative to that child.
func (r span) within(level int, i uint64) span {
	base := core.LBN(i) * ChildSpan[level]
	return span{max(r.Lo, base) - base, min(r.Hi-base, ChildSpan[level])}
}

// stepBlocks bounds the references that one step of an unmap drops.
const stepBlocks = 128

// NextStep returns the first part of r that holds anything, cut so that
// unmapping it is quick: part of a leaf, a whole subtree that is shared, or a
// run of markers. The result is empty if r is all holes.
func (m *Store) NextStep(root Subtree, r core.Span) (core.Span, error) {
	return m.firstStep(root, r, 0)
}

// NextPresent is NextStep for a reader. It passes over the subtrees that are absent, and
// spares the pages that say which are shared.
func (m *Store) NextPresent(root Subtree, r core.Span) (core.Span, error) {
	return m.firstStep(root, r, AbsentNode)
}

func (m *Store) firstStep(root Subtree, r core.Span, skip NodeID) (core.Span, error) {
	if r.Hi = min(r.Hi, End); r.Empty() {
		return core.Span{}, nil
	}
	step, err := m.nextStep(root.Node, Height-1, span(r), false, skip)
	return core.Span(step), err
}

func (m *Store) nextStep(node NodeID, level int, r span, shared bool, skip NodeID) (span, error) {
	if node == 0 || node == skip {
		return span{}, nil
	}
	if shared = shared || node.marker(); !shared && skip == 0 {
		refs, err := m.Refs(node)
		if shared = refs > 1; err != nil {
			return span{}, err
		}
	}
	if shared && r.covers(level) {
		return r, nil
	}
	for i, end := r.words(level); i < end; i++ {
		word, err := m.Word(node, level, i)
		if err != nil {
			return span{}, err
		}
		base := core.LBN(i) * ChildSpan[level]
		if word == 0 {
			continue
		}
		if level == 0 {
			return span{base, min(base+stepBlocks, r.Hi)}, nil
		}
		child := NodeID(word)
		if child.marker() && child != skip && r.within(level, i).covers(level-1) {
			return m.markerRun(node, level, r, i)
		}
		step, err := m.nextStep(child, level-1, r.within(level, i), shared, skip)
		if err != nil || !step.empty() {
			return span{base + step.Lo, base + step.Hi}, err
		}
	}
	return span{}, nil
}

// markerRun returns the words of an inner node, from first on, that are one marker
// and lie within r. It never takes them all, which would mean the node itself.
func (m *Store) markerRun(node NodeID, level int, r span, first uint64) (span, error) {
	marker, err := m.Word(node, level, first)
	end := first + 1
	for ; err == nil && end < min(uint64(r.Hi/ChildSpan[level]), first+Ways-1); end++ {
		var word uint64
		if word, err = m.Word(node, level, end); word != marker {
			break
		}
	}
	return span{core.LBN(first) * ChildSpan[level], core.LBN(end) * ChildSpan[level]}, err
}

// PrepareUnmap is for a result of NextStep, or for one block that is no hole.
// It needs no space unless a node must be copied, so that deletions free a pool
// however full it is.
func (m *Store) PrepareUnmap(root Subtree, step core.Span) error {
	level := 0 // of the node whose words are cleared
	for level < Height && step.Hi-step.Lo >= ChildSpan[level]*Ways {
		level++
	}
	if level == Height {
		return m.PrepareShare(root.Node)
	}
	node, err := m.prepareOwn(root.Node, step.Lo, level, 0)
	if !node.Stored() || err != nil && !core.IsObstacle(err) {
		return err
	}
	p, first := m.pager.Peek(pager.Maps, uint64(node)), pathTo(step.Lo)[level]
	if level > 0 {
		return core.Worse(err, m.PrepareShare(Child(p, first).Node))
	}
	count := uint64(step.Hi - step.Lo)
	for i := first; i < first+count; i++ {
		if id := Entry(p.Word(i)).Block(); id != 0 {
			err = core.Worse(err, m.blocks.PrepareRelease(id, int(count)))
		}
	}
	return err
}

// Unmap makes holes of a step.
func (m *Store) Unmap(root *Subtree, step core.Span) { m.unmap(root, Height-1, span(step)) }

func (m *Store) unmap(s *Subtree, level int, r span) {
	if r.covers(level) {
		if s.Node.Stored() {
			m.release(s.Node) // another has it too
		}
		*s = Subtree{}
		return
	}
	p := m.own(s, level)
	for i, end := r.words(level); i < end; i++ {
		if level > 0 {
			child := Child(p.Page, i)
			s.Mapped -= child.Mapped
			m.unmap(&child, level-1, r.within(level, i))
			s.Mapped += child.Mapped
			SetChild(p.Page, i, child)
			continue
		}
		if id := Entry(p.Word(i)).Block(); id != 0 {
			s.Mapped--
			m.blocks.Release(id, true)
		}
		p.SetWord(i, 0)
	}
	m.dropIfEmpty(s, p.Page)
}

// dropIfEmpty makes a hole of a node that has only holes, and one reference.
func (m *Store) dropIfEmpty(s *Subtree, p *pager.Page) {
	if s.Mapped == 0 && core.IsZero(p.Body()) {
		m.release(s.Node)
		s.Node = 0
	}
}

// maxRunBlocks bounds the lookups of one call to NextRun.
const maxRunBlocks = 4096

// NextRun returns the first blocks of r that are not holes, or an empty span.
func (m *Store) NextRun(root Subtree, r core.Span) (core.Span, error) {
	for !r.Empty() {
		// A step is never preceded by data, but a shared one may begin with holes.
		step, err := m.NextStep(root, r)
		if err != nil || step.Empty() {
			return core.Span{}, err
		}
		run := core.Span{Lo: step.Lo, Hi: step.Lo}
		for ; run.Hi < min(r.Hi, run.Lo+maxRunBlocks); run.Hi++ {
			if e, err := m.Lookup(root, run.Hi); err != nil {
				return core.Span{}, err
			} else if e == 0 {
				break
			}
		}
		if !run.Empty() {
			return run, nil
		}
		r.Lo = step.Lo + 1
	}
	return core.Span{}, nil
}
