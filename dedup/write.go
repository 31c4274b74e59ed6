package dedup

// bulkBytes is the size from which a write counts as sequential.
const bulkBytes = 64 << 10

// copyIn takes the request's bytes into the slot, and hashes that copy.
func (q *Queue) copyIn(s *slot) {
	if s.request.Op == OpWriteZeroes {
		clear(s.data[s.lo:s.hi])
	} else if err := s.request.Payload.CopyIn(s.data[s.lo:s.hi], s.payloadOffset()); err != nil {
		q.finish(s, err)
		return
	}
	s.block, s.fingerprint, s.flags = 0, Fingerprint{}, 0
	if s.zero = isZero(s.data); !s.zero {
		s.fingerprint = q.pool.Fingerprint(s.data)
	}
	q.commits = append(q.commits, s)
}

// beginEdit lines up partial writes to one block. They would be correct
// without that, but each would make all the others start again.
func (q *Queue) beginEdit(s *slot) {
	if last := q.editing[s.lbn]; last != nil {
		last.nextEdit = s
	} else {
		q.lookups = append(q.lookups, s)
	}
	q.editing[s.lbn] = s
}

func (q *Queue) endEdit(s *slot) {
	if s.nextEdit != nil {
		q.lookups = append(q.lookups, s.nextEdit)
	} else {
		delete(q.editing, s.lbn)
	}
}

// writeEnded sends the slots of one disk write on to be committed, followed by
// the duplicates that waited for them.
func (q *Queue) writeEnded(slots []*slot, err error) {
	for _, s := range slots {
		s.err = asNoSpace(err)
		q.commits = append(q.commits, s)
		q.writing.remove(s)
		for ; s.followers != nil; s.followers = s.followers.next {
			q.commits = append(q.commits, s.followers)
		}
	}
}

// commitAllLocked maps every slot that it can, and sends new content to the disk.
func (q *Queue) commitAllLocked() {
	p, before := q.pool, len(q.finished)
	q.full = nil
	for _, s := range q.commits {
		written := s.block
		outcome, err := q.commitSlotLocked(s)
		if written != 0 {
			if outcome != outcomeStored {
				p.allocator.giveBack(written)
			}
			p.allocator.settled()
		}
		switch {
		case err != nil:
			q.finish(s, err)
		case outcome == outcomeStale:
			q.lookups = append(q.lookups, s)
		case outcome != outcomeWaiting:
			q.finish(s, nil)
		}
	}
	q.commits = q.commits[:0]
	// No write completes before its record has reached the kernel.
	if err := p.writeJournalLocked(); err != nil {
		for _, s := range q.finished[before:] {
			s.err = err
		}
	}
}

type outcome uint8

const (
	outcomeMapped  outcome = iota // as a hole or a duplicate
	outcomeStored                 // in the block that the slot wrote
	outcomeWaiting                // for a disk write
	outcomeStale                  // a partial write must read its block again
)

// commitSlotLocked is called for a slot before its disk write and again after
// it. Looking for a duplicate both times keeps racing writers of the same
// content from storing it twice.
func (q *Queue) commitSlotLocked(s *slot) (outcome, error) {
	p, state := q.pool, &q.volume.state
	if s.err != nil {
		return 0, s.err
	}
	// These steps may release the lock, so they come before all the checks.
	duplicate, err := p.admitDuplicateLocked(s)
	if err != nil {
		return 0, err
	}
	if err := state.permit(true, s.request.end()); err != nil {
		return 0, err
	}
	if s.partial() {
		_, current, err := p.maps.resolve(state.Root, s.lbn)
		if err != nil || current.fingerprint != s.base {
			return outcomeStale, err
		}
	}
	if !s.zero && duplicate == 0 && s.block == 0 {
		return outcomeWaiting, q.startWriteLocked(s)
	}
	return q.mapSlotLocked(s, duplicate)
}

// mapSlotLocked points the slot's place in the volume at a hole, at a
// duplicate, or at the block that it wrote.
func (q *Queue) mapSlotLocked(s *slot, duplicate pbn) (outcome, error) {
	p, state := q.pool, &q.volume.state
	old, err := p.maps.lookup(state.Root, s.lbn)
	switch {
	case err != nil, s.zero && old == 0:
		return outcomeMapped, err
	case s.zero:
		return outcomeMapped, q.volume.commitUnmapLocked(span{s.lbn, s.lbn + 1})
	case duplicate != 0 && old == mapEntry(duplicate):
		q.counters.BlocksDeduplicated++
		return outcomeMapped, nil
	}
	if err := p.nodes.reserve(spareNodesToWrite); err != nil {
		return outcomeMapped, err
	}
	if duplicate != 0 {
		q.counters.BlocksDeduplicated++
		return outcomeMapped, p.commitLocked(&record{kind: recordShare, volume: state.ID, lbn: s.lbn, block: duplicate})
	}
	err = p.commitLocked(&record{kind: recordStore, volume: state.ID, lbn: s.lbn, block: s.block, fingerprint: s.fingerprint})
	if err == nil && s.flags != 0 {
		err = p.commitLocked(&record{kind: recordFlags, block: s.block, fingerprint: s.fingerprint, blockFlags: s.flags})
	}
	return outcomeStored, err
}

// startWriteLocked finds new content a block, unless the same content is
// already on its way to the disk.
func (q *Queue) startWriteLocked(s *slot) error {
	if !q.writing.lead(s, false) {
		return nil
	}
	b, err := q.allocateLocked(s.request.Length >= bulkBytes)
	if err != nil {
		q.writing.remove(s)
		return err
	}
	s.block = b
	q.unflushed++
	q.disk.writes = append(q.disk.writes, s)
	return nil
}

// wrote accounts for a slot whose write has taken effect.
func (q *Queue) wrote(s *slot) {
	if s.request.Op != OpWrite {
		return
	}
	q.counters.BlocksWritten++
	if s.zero {
		q.counters.BlocksZero++
	}
	if !s.partial() {
		s.request.Payload.Holds(s.payloadOffset(), s.fingerprint)
	}
}
