package dedup

// span is the blocks from lo up to hi.
type span struct{ lo, hi lbn }

func (r span) empty() bool { return r.lo >= r.hi }

// covers reports whether r, relative to a node's first block, includes all of it.
func (r span) covers(level int) bool { return r.lo == 0 && r.hi == childSpan[level]*pageWords }

// words returns the words of a node that r touches.
func (r span) words(level int) (first, end uint64) {
	return uint64(r.lo / childSpan[level]), uint64(ceilDiv(r.hi, childSpan[level]))
}

// within returns the part of r under word i, relative to that child.
func (r span) within(level int, i uint64) span {
	base := lbn(i) * childSpan[level]
	return span{max(r.lo, base) - base, min(r.hi-base, childSpan[level])}
}

// unmap makes holes of r, which is relative to the subtree's first block.
func (m *mapStore) unmap(s *subtree, level int, r span) error {
	if s.Node == 0 {
		return nil
	}
	if r.covers(level) {
		if dropped, err := m.dropShared(s); dropped || err != nil {
			return err
		}
	}
	p, err := m.own(s, level)
	if err != nil {
		return err
	}
	for i, end := r.words(level); i < end && err == nil; i++ {
		if level > 0 {
			child := p.child(i)
			before := child.Mapped
			err = m.unmap(&child, level-1, r.within(level, i))
			p.setChild(i, child)
			s.Mapped -= before - child.Mapped
			continue
		}
		e := mapEntry(p.word(i))
		p.setWord(i, 0)
		if e.stored() {
			s.Mapped--
			err = m.blocks.release(pbn(e))
		}
	}
	if err == nil && s.Mapped == 0 && isZero(p.body()) {
		err = m.nodes.release(s.Node)
		s.Node = 0
	}
	return err
}

// dropShared lets go of a subtree if that needs no visit to its children.
func (m *mapStore) dropShared(s *subtree) (bool, error) {
	if s.Node != lostNode {
		refs, err := m.nodes.refs(s.Node)
		if err != nil || refs == 1 {
			return false, err
		}
		if err := m.nodes.release(s.Node); err != nil {
			return false, err
		}
	}
	*s = subtree{}
	return true, nil
}

// unmapStepBlocks bounds the references that one step of an unmap drops.
const unmapStepBlocks = 128

// nextUnmapStep returns the first part of r that holds anything, cut so that
// unmapping it is quick: part of a leaf, or a whole subtree that is shared.
// The result is empty if r is all holes.
func (m *mapStore) nextUnmapStep(node nodeID, level int, r span, shared bool) (span, error) {
	if node == 0 {
		return span{}, nil
	}
	if node == lostNode {
		return r, nil
	}
	refs, err := m.nodes.refs(node)
	if shared = shared || refs > 1; err != nil || shared && r.covers(level) {
		return r, err
	}
	for i, end := r.words(level); i < end; i++ {
		p, err := m.pager.get(tableMaps, uint64(node))
		if err != nil {
			return span{}, err
		}
		if p.word(i) == 0 {
			continue
		}
		base := lbn(i) * childSpan[level]
		if level == 0 {
			return span{base, min(base+unmapStepBlocks, r.hi)}, nil
		}
		step, err := m.nextUnmapStep(p.child(i).Node, level-1, r.within(level, i), shared)
		if err != nil || !step.empty() {
			return span{base + step.lo, base + step.hi}, err
		}
	}
	return span{}, nil
}

// maxRunBlocks bounds the lookups of one call to nextRun.
const maxRunBlocks = 4096

// nextRun returns the first blocks of r that are not holes, or an empty span.
func (m *mapStore) nextRun(root subtree, r span) (span, error) {
	for !r.empty() {
		// A step is never preceded by data, but a shared one may begin with holes.
		step, err := m.nextUnmapStep(root.Node, mapHeight-1, r, false)
		if err != nil || step.empty() {
			return span{}, err
		}
		run := span{step.lo, step.lo}
		for ; run.hi < min(r.hi, run.lo+maxRunBlocks); run.hi++ {
			if e, err := m.lookup(root, run.hi); err != nil {
				return span{}, err
			} else if e == 0 {
				break
			}
		}
		if !run.empty() {
			return run, nil
		}
		r.lo = step.lo + 1
	}
	return span{}, nil
}

// unmapCopies reports whether unmapping one step needs new nodes: it does if
// it takes part of a node that is shared or lost.
func (m *mapStore) unmapCopies(node nodeID, step span) (bool, error) {
	for level := mapHeight - 1; node != 0 && !step.covers(level); level-- {
		if node == lostNode {
			return true, nil
		}
		refs, err := m.nodes.refs(node)
		if err != nil || refs > 1 || level == 0 {
			return refs > 1, err
		}
		p, err := m.pager.get(tableMaps, uint64(node))
		if err != nil {
			return false, err
		}
		i, _ := step.words(level)
		node, step = p.child(i).Node, step.within(level, i)
	}
	return false, nil
}
