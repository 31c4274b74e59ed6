package ioqueue

import (
	"cmp"
	"errors"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/quota"
	"vhost-dedup/dedup/internal/volume"
)

// takeIn starts the slots that have come to their requests' bytes, and reports
// whether there were any.
func (q *Queue) takeIn() bool {
	if len(q.incoming) == 0 {
		return false
	}
	q.workers.do(byteWork{(*Engine).copyIn, (*Queue).copiedIn}, q.incoming)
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

// WriteEnded implements blockstore.Owner.
func (s *slot) WriteEnded(err error) {
	s.err, s.rewrite = err, err != nil && errors.Is(err, core.ErrNoSpace)
	s.queue.release(s)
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

// commit sets the next step of a slot with content. It is called before
// the disk write and again after it: looking for a duplicate both times keeps
// racing writers of the same content from storing it twice. Its only errors are
// obstacles.
func (q *Queue) commit(tx *ledger.Tx, s *slot) error {
	if s.rewrite {
		return errRewrite
	}
	next, err := toFinish, s.err
	if err == nil && s.repairing {
		_, err = q.engine.repair(tx, s)
	} else if err == nil {
		next, err = q.mapSlot(tx, s)
	}
	if core.IsObstacle(err) {
		return err
	}
	if s.Place != 0 {
		tx.Space.GiveBack(s.Place)
	}
	if s.Logged != nil {
		q.engine.Ledger.Intents.Drop(s.Logged)
		s.Logged = nil
	}
	switch s.next, s.err, s.Place = next, err, 0; {
	case s.repairing: // the read is good even if the repair has failed
		s.next, s.err, s.repairing = toDeliverLent, nil, false
	case err != nil:
		s.next = toFinish
	}
	return nil
}

// commitSlowly is the slow path of slots that must wait to be mapped or journalled.
func (q *Queue) commitSlowly(batch []*slot) {
	e := q.engine
	measured := false
	q.preload(batch)
	for _, s := range batch {
		for s.next == toCommit {
			s.measured = measured
			switch err := e.Ledger.Do(func(tx *ledger.Tx) error { return q.commit(tx, s) }); {
			case errors.Is(err, quota.ErrMeasure):
				s.err, measured = e.Ledger.Measure(), true
			case errors.Is(err, errRewrite):
				s.rewrite, s.err = false, e.Store.Rewrite(&s.IO)
			case errors.Is(err, errCompare):
				s.err = e.compare(s)
			case err != nil:
				s.err = err // the next attempt gives its block back
			}
		}
	}
	err := e.Ledger.Update(volume.Always)
	for _, s := range batch {
		if s.next == toJournal {
			s.next, s.err = toFinish, err
		}
		s.send(s.next)
	}
}

// journalMapped ends the mapped slots, once the kernel has the journal up to end.
func (q *Queue) journalMapped(end journal.Position) {
	done, err := q.engine.Ledger.TryWriteJournal(end)
	for _, s := range q.mapped {
		if done {
			q.finish(s, err)
		} else {
			q.slow.commits.add(s)
		}
	}
	q.mapped = q.mapped[:0]
}

// mapSlot points the slot's place in the volume at a hole, at a duplicate, or
// at the block that it wrote; or it says what must happen first.
func (q *Queue) mapSlot(tx *ledger.Tx, s *slot) (step, error) {
	state := q.volume.State(tx)
	if err := cmp.Or(tx.Failure(), state.Permit(true, s.request.end())); err != nil {
		return 0, err
	}
	if s.partial() {
		if current, err := tx.Resolve(state, s.lbn); err != nil || current.Fingerprint != s.base {
			return toLookUp, err
		}
	}
	if s.zero {
		old, err := tx.Maps.Lookup(state.Root, s.lbn)
		if err == nil && old != 0 {
			err = tx.Unmap(state, core.Span{Lo: s.lbn, Hi: s.lbn + 1})
		}
		return toJournal, err
	}
	if needed, err := q.engine.repair(tx, s); needed || err != nil {
		return toLead, err
	}
	duplicate, err := q.findDuplicate(tx, s)
	switch {
	case err != nil:
		return 0, err
	case duplicate != 0:
		return toJournal, q.share(tx, s, duplicate)
	case s.Place == 0:
		return toLead, q.afford(tx, s, true)
	}
	return toJournal, q.store(tx, s)
}

func (q *Queue) share(tx *ledger.Tx, s *slot, duplicate core.BlockID) error {
	state := q.volume.State(tx)
	old, err := tx.Maps.Lookup(state.Root, s.lbn)
	if err == nil && old != maps.Entry(duplicate) {
		if err = q.afford(tx, s, false); err == nil {
			err = tx.Commit(&journal.Record{Kind: journal.Share, Volume: state.ID, LBN: s.lbn, Block: duplicate, Fingerprint: s.fingerprint})
		}
	}
	s.duplicate = err == nil
	return err
}

func (q *Queue) store(tx *ledger.Tx, s *slot) error {
	b := blocks.Block{Location: core.At(s.Place), Fingerprint: s.fingerprint}
	if s.collides {
		b.Flags = blocks.Collides
	}
	err := q.afford(tx, s, true)
	if err == nil && s.Logged != nil {
		err = q.engine.Ledger.StoreLogged(tx, q.volume.State(tx), s.lbn, b, s.Logged)
	} else if err == nil {
		err = tx.Store(q.volume.State(tx), s.lbn, b)
	}
	if err == nil {
		s.Place, s.Logged = 0, nil
		q.engine.Observer.NoteWrite(tx, q.volume.ID, s.lbn)
	}
	return err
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
