package dedup

// checkpointDueLocked reports whether replay or the pinned pages have grown
// enough for the background to start a checkpoint.
func (p *Pool) checkpointDueLocked() bool {
	return int64(p.journal.head-p.journal.tail) > p.journal.size/2 ||
		p.blocks.work > p.limits.checkpointWork || len(p.pager.dirty) > p.pager.budget*5/8
}

// checkpointOverdueLocked reports whether changes must wait for one.
func (p *Pool) checkpointOverdueLocked() bool {
	return p.journal.nearlyFull() || p.blocks.work > 2*p.limits.checkpointWork || p.pager.pinned() > p.pager.budget*7/8
}

// admitLocked waits until one more record fits every limit. It may release
// p.mu meanwhile, so callers look at the metadata only afterwards.
func (p *Pool) admitLocked() error {
	for p.failure == nil {
		var err error
		switch {
		case p.checkpointOverdueLocked():
			p.mu.Unlock()
			err = p.checkpointIf(p.checkpointOverdueLocked)
			p.mu.Lock()
		case p.backlogLocked() > 4*p.limits.syncBlocks:
			p.mu.Unlock()
			err = p.flush()
			p.mu.Lock()
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return p.failure
}

func always() bool { return true }

// checkpointIf takes a checkpoint if wantedLocked still holds once any running
// one has ended. Changes go on while it writes.
func (p *Pool) checkpointIf(wantedLocked func() bool) error {
	p.checkpointMu.Lock()
	defer p.checkpointMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.writeJournalLocked(); err != nil || !wantedLocked() {
		return err
	}
	return p.checkpointLocked(p.journal.point())
}

// checkpointLocked saves the metadata as the state at a point of the journal.
// It releases p.mu while it waits for the disk.
func (p *Pool) checkpointLocked(at replayPoint) error {
	pages := p.pager.freeze()
	p.blocks.work = 0
	p.generation++
	super := p.superblockLocked(at)

	p.mu.Unlock()
	err := p.writeCheckpoint(pages, super)
	p.mu.Lock()

	if err != nil {
		return p.failLocked(err)
	}
	p.journal.tail = at.Position
	return nil
}

func (p *Pool) superblockLocked(at replayPoint) *superblock {
	s := &superblock{
		identity: p.identity, Generation: p.generation, Unverified: p.unverified, Replay: at, Nodes: p.nodes.nodeState,
		Regions: p.space.state(), Damaged: p.blocks.damaged, NextVolume: p.nextVolume,
	}
	for i, t := range p.pager.tables {
		s.Tables[i] = t.state()
	}
	for _, v := range p.sortedVolumes() {
		s.Volumes = append(s.Volumes, v.state)
	}
	return s
}

func (p *Pool) writeCheckpoint(pages []frozenPage, super *superblock) error {
	sortInFileOrder(pages)
	var changed [tableCount]bool
	for _, fp := range pages {
		changed[fp.key.table()] = true
	}
	if err := p.writePages(pages); err != nil {
		return err
	}
	// A checkpoint vouches for the data of every block in it.
	if err := p.syncTo(super.Replay.Position); err != nil {
		return err
	}
	for id, t := range p.pager.tables {
		if changed[id] {
			if err := t.file.Sync(); err != nil {
				return err
			}
		}
	}
	return p.files.super.store(super)
}

// writePages writes frozen pages, holding p.mu only to copy them.
func (p *Pool) writePages(pages []frozenPage) error {
	buf := make([]byte, min(len(pages), 16)*BlockSize)
	var done []frozenPage
	for {
		p.mu.Lock()
		p.pager.written(done)
		n := 0
		for len(pages) > 0 {
			if n = p.pager.copyFrozen(pages, buf); n > 0 {
				break
			}
			pages = pages[1:] // written already, by a change that could not wait
		}
		p.mu.Unlock()
		if n == 0 {
			return nil
		}
		done, pages = pages[:n], pages[n:]
		t := p.pager.tables[done[0].key.table()]
		for i, fp := range done {
			t.seal(fp.key.number(), (*page)(buf[i*BlockSize:]))
		}
		if _, err := t.file.WriteAt(buf[:n*BlockSize], done[0].offset); err != nil {
			return err
		}
	}
}
