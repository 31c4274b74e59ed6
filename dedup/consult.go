package dedup

import "vhost-dedup/dedup/internal/journal"

// maxCommits share one hold of the pool's lock. What a glance has warmed for
// that many is still in the processor's nearest cache.
const maxCommits = 32

// consultPool does a pass's work on the metadata.
func (q *Queue) consultPool() {
	q.glance()
	commits := q.commits
	for ; len(commits) > maxCommits; q.glanceAtCommits(commits) {
		q.pool.meta.Mu.Lock()
		q.commitAllLocked(commits[:maxCommits])
		q.pool.meta.Blocks.Index.Publish()
		q.pool.meta.Mu.Unlock()
		commits = commits[maxCommits:]
	}
	if len(q.lookups)+len(commits) == 0 && !q.mayPlace() {
		return
	}
	end := q.changePool(commits)
	if len(q.mapped) > 0 {
		q.journalMapped(end)
	}
}

// changePool does all that is left in one hold, and returns the end of the commits' records.
func (q *Queue) changePool(commits []*slot) (end journal.Position) {
	p := q.pool
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	if len(commits) > 0 {
		q.commitAllLocked(commits)
		q.commits, end = q.commits[:0], p.sealLocked()
	}
	if q.mayPlace() {
		q.placeAllLocked()
	}
	for _, s := range q.lookups {
		if s.marksLongRead() {
			q.volume.noteLongReadLocked(s.lbn)
		}
		if q.lookUpLocked(s) != nil {
			q.lanes.lookups.add(s)
		} else {
			q.resolved = append(q.resolved, s)
		}
	}
	q.lookups = q.lookups[:0]
	p.watchMemoryLocked()
	return end
}

func (q *Queue) commitAllLocked(slots []*slot) {
	for _, s := range slots {
		if s.next = toCommit; q.commitLocked(s) != nil {
			q.lanes.commits.add(s)
		} else if s.next == toDeliverLent {
			s.send(s.next) // delivery may copy, which is not for here
		} else {
			q.route(s)
		}
	}
}
