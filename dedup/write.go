package dedup

import (
	"cmp"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
)

// takeIn starts the slots that have come to their requests' bytes, and reports
// whether there were any.
func (q *Queue) takeIn() bool {
	if len(q.incoming) == 0 {
		return false
	}
	q.crew.do(byteWork{(*Pool).copyIn, (*Queue).copiedIn}, q.incoming)
	q.incoming = q.incoming[:0]
	return true
}

func (q *Queue) copiedIn(slots []*slot) {
	for _, s := range slots {
		if s.err != nil {
			q.finish(s, s.err)
		} else {
			q.hashed = append(q.hashed, s)
		}
	}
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

func (q *Queue) writeEnded(slots []*slot, err error) {
	err = dataWriteError(err)
	full := errors.Is(err, ErrNoSpace)
	for _, s := range slots {
		s.err, s.rewrite = err, full
		q.release(s)
	}
}

func dataWriteError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", errDataWrite, core.AsNoSpace(err))
}

const errRewrite = core.Obstacle("a second try of a write")

// release sends a leader on to be committed, followed by the duplicates that
// waited for it.
func (q *Queue) release(s *slot) {
	q.commits = append(q.commits, s)
	q.writing.remove(s)
	for ; s.followers != nil; s.followers = s.followers.link {
		q.commits = append(q.commits, s.followers)
	}
}

// commitLocked sets the next step of a slot with content. It is called before
// the disk write and again after it: looking for a duplicate both times keeps
// racing writers of the same content from storing it twice. Its only errors are
// obstacles.
func (q *Queue) commitLocked(s *slot) error {
	if s.rewrite {
		return errRewrite
	}
	next, err := toFinish, s.err
	if err == nil && s.mending {
		_, err = q.mendLocked(s)
	} else if err == nil {
		next, err = q.mapLocked(s)
	}
	if core.IsObstacle(err) {
		return err
	}
	if s.place != 0 {
		q.pool.meta.Space.GiveBack(s.place)
	}
	switch s.next, s.err, s.place = next, err, 0; {
	case s.mending: // the read is good even if the repair has failed
		s.next, s.err, s.mending = toDeliverLent, nil, false
	case err != nil:
		s.next = toFinish
	}
	return nil
}

// commit is the lane of slots that must wait to be mapped or journalled.
func (q *Queue) commit(batch []*slot) {
	p := q.pool
	measured := false
	for _, s := range batch {
		for s.next == toCommit {
			s.measured = measured
			switch err := p.meta.Do(func() error { return q.commitLocked(s) }); {
			case errors.Is(err, errMeasure):
				s.err, measured = p.meta.Measure(), true
			case errors.Is(err, errRewrite):
				s.rewrite, s.err = false, dataWriteError(p.meta.Files.RewriteData(s.data, s.place))
			case errors.Is(err, errCompare):
				s.err = q.compare(s)
			case err != nil:
				s.err = err // the next attempt gives its block back
			}
		}
	}
	err := p.commit(func() error { return nil })
	for _, s := range batch {
		if s.next == toJournal {
			s.next, s.err = toFinish, err
		}
		s.send(s.next)
	}
}

// journalMapped ends the mapped slots, once the kernel has the journal up to end.
func (q *Queue) journalMapped(end journal.Position) {
	done, err := q.pool.meta.TryWriteJournal(end)
	for _, s := range q.mapped {
		if done {
			q.finish(s, err)
		} else {
			q.lanes.commits.add(s)
		}
	}
	q.mapped = q.mapped[:0]
}

// mapLocked points the slot's place in the volume at a hole, at a duplicate, or
// at the block that it wrote; or it says what must happen first.
func (q *Queue) mapLocked(s *slot) (step, error) {
	m, v := q.pool.meta, q.volume
	if err := cmp.Or(m.FailureLocked(), v.state.Permit(true, s.request.end())); err != nil {
		return 0, err
	}
	if s.partial() {
		if current, err := m.ResolveLocked(v.state, s.lbn); err != nil || current.Fingerprint != s.base {
			return toLookUp, err
		}
	}
	if s.zero {
		old, err := m.Maps.Lookup(v.state.Root, s.lbn)
		if err == nil && old != 0 {
			err = v.unmapLocked(core.Span{Lo: s.lbn, Hi: s.lbn + 1})
		}
		return toJournal, err
	}
	if needed, err := q.mendLocked(s); needed || err != nil {
		return toLead, err
	}
	twin, err := q.findTwinLocked(s)
	switch {
	case err != nil:
		return 0, err
	case twin != 0:
		return toJournal, q.shareLocked(s, twin)
	case s.place == 0:
		return toLead, q.affordLocked(s, true)
	}
	return toJournal, q.storeLocked(s)
}

func (q *Queue) shareLocked(s *slot, twin core.BlockID) error {
	m, state := q.pool.meta, q.volume.state
	old, err := m.Maps.Lookup(state.Root, s.lbn)
	if err == nil && old != maps.Entry(twin) {
		if err = q.affordLocked(s, false); err == nil {
			err = m.CommitLocked(&journal.Record{Kind: journal.Share, Volume: state.ID, LBN: s.lbn, Block: twin, Fingerprint: s.fingerprint})
		}
	}
	s.duplicate = err == nil
	return err
}

func (q *Queue) storeLocked(s *slot) error {
	b := blocks.Block{Location: core.At(s.place), Fingerprint: s.fingerprint}
	if s.collides {
		b.Flags = blocks.Collides
	}
	err := q.affordLocked(s, true)
	if err == nil {
		err = q.volume.storeLocked(s.lbn, b)
	}
	if err == nil {
		s.place = 0
		q.volume.noteWriteLocked(s.lbn)
	}
	return err
}

// storeLocked maps l to new content, which has no ID yet.
func (v *Volume) storeLocked(l core.LBN, b blocks.Block) error {
	m := v.pool.meta
	// Taking the ID of the block that it frees leaves the map as it is, and keeps
	// a volume's entries in its own order however it is overwritten.
	_, id, err := v.probeLocked(l)
	if err == nil && id == 0 {
		id, err = m.Blocks.FreeID()
	}
	if err != nil {
		return err
	}
	return m.CommitLocked(&journal.Record{
		Kind: journal.Store, Volume: v.id, LBN: l, Block: id, Location: b.Location, Fingerprint: b.Fingerprint, Flags: uint16(b.Flags),
	})
}

// probeLocked also returns the block that a write to l would free, or zero.
func (v *Volume) probeLocked(l core.LBN) (target maps.Target, frees core.BlockID, err error) {
	m := v.pool.meta
	if target, err = m.Maps.Probe(v.state.Root, l); err != nil || !target.Owned || target.Old.Block() == 0 {
		return target, 0, err
	}
	e, err := m.Blocks.Entry(target.Old.Block())
	if e.Refs == 1 {
		frees = target.Old.Block()
	}
	return target, frees, err
}

// wrote accounts for a slot whose write has taken effect.
func (q *Queue) wrote(s *slot) {
	if s.duplicate {
		q.counters.BlocksDeduplicated++
	}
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
