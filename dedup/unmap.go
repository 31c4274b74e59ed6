package dedup

// unmapFrom makes holes of everything from a block on. It gives up if the pool closes.
func (v *Volume) unmapFrom(first lbn, permitLocked func() error) error {
	p := v.pool
	if err := p.enter(); err != nil {
		return err
	}
	defer p.users.Done()
	return v.unmap(span{first, mapEnd}, p.newPacer(), func() error {
		if p.closing {
			return errClosed
		}
		return permitLocked()
	})
}

// unmap makes holes of r in short steps, for as long as permitLocked allows.
func (v *Volume) unmap(r span, pace *pacer, permitLocked func() error) error {
	p := v.pool
	for pace.resume(); ; pace.step() {
		var err error
		p.mu.Lock()
		r.lo, err = v.unmapStepLocked(r, permitLocked)
		if err == nil {
			err = p.writeJournalLocked()
		}
		p.mu.Unlock()
		if err != nil || r.empty() {
			pace.step()
			return err
		}
	}
}

// unmapStepLocked unmaps the start of r and returns where to go on.
func (v *Volume) unmapStepLocked(r span, permitLocked func() error) (lbn, error) {
	p := v.pool
	if err := p.admitLocked(); err != nil {
		return 0, err
	}
	if err := permitLocked(); err != nil || r.empty() {
		return r.hi, err
	}
	step, err := p.maps.nextUnmapStep(v.state.Root.Node, mapHeight-1, r, false)
	if err != nil || step.empty() {
		return r.hi, err
	}
	return step.hi, v.commitUnmapLocked(step)
}

// commitUnmapLocked needs no space unless it must copy a node, so that
// deletions free a pool however full it is.
func (v *Volume) commitUnmapLocked(step span) error {
	p := v.pool
	copies, err := p.maps.unmapCopies(v.state.Root.Node, step)
	if copies {
		err = p.nodes.reserve(spareNodesToUnmap)
	}
	if err != nil {
		return err
	}
	return p.commitLocked(&record{kind: recordUnmap, volume: v.state.ID, lbn: step.lo, count: step.hi - step.lo})
}
