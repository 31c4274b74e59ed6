package ioqueue

import (
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
)

// maxCommits share one hold of the ledger's lock. What the fast path has warmed for
// that many is still in the processor's nearest cache.
const maxCommits = 32

// consultLedger does a pass's work on the metadata.
func (q *Queue) consultLedger() {
	l := q.engine.Ledger
	q.fastPath()
	commits := q.commits
	for ; len(commits) > maxCommits; q.prepareCommits(commits) {
		l.Exclusive(func(tx *ledger.Tx) {
			q.commitAll(tx, commits[:maxCommits])
			tx.Blocks.Index.Publish()
		})
		commits = commits[maxCommits:]
	}
	if len(q.lookups)+len(commits) == 0 && !q.mayPlace() {
		return
	}
	var end journal.Position
	l.Exclusive(func(tx *ledger.Tx) { end = q.finishPass(tx, commits) })
	if len(q.mapped) > 0 {
		q.announce(q.mapped)
		q.journalMapped(end)
	}
}

// finishPass does all that is left, and returns the end of the commits' records.
func (q *Queue) finishPass(tx *ledger.Tx, commits []*slot) (end journal.Position) {
	e := q.engine
	if len(commits) > 0 {
		q.commitAll(tx, commits)
		q.commits, end = q.commits[:0], e.Ledger.Seal(tx)
	}
	if q.mayPlace() {
		q.placeAll(tx)
	}
	for _, s := range q.lookups {
		if s.marksLongRead() {
			e.Observer.NoteLongRead(tx, q.volume.ID, s.lbn)
		}
		if q.lookUp(tx, s) != nil {
			q.slow.lookups.add(s)
		} else {
			q.resolved = append(q.resolved, s)
		}
	}
	q.lookups = q.lookups[:0]
	e.Budget.Watch(tx)
	return end
}

func (q *Queue) commitAll(tx *ledger.Tx, slots []*slot) {
	for _, s := range slots {
		if s.next = toCommit; q.commit(tx, s) != nil {
			q.slow.commits.add(s)
		} else if s.next == toDeliverLent {
			s.send(s.next) // delivery may copy, which is not for here
		} else {
			q.route(s)
		}
	}
}
