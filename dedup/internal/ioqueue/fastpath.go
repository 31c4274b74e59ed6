package ioqueue

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// fastPath is the part of a pass that any number of queues can do at once. It
// loads no page and changes nothing. It settles the plain cases, and for the rest
// warms the processor's caches, so that the exclusive lock is held briefly.
func (q *Queue) fastPath() {
	q.searchIndex(q.hashed)
	q.engine.Ledger.Shared(func(tx *ledger.Tx) {
		if q.disk.CacheOwner = 0; q.volume.State(tx).Flags&catalog.Private != 0 {
			q.disk.CacheOwner = q.volume.ID
		}
		q.resolveCached(tx)
		q.sortOutNew(tx)
		q.warmCommits(tx, nextCommits(q.commits))
	})
	q.searchIndex(nextCommits(q.commits))
}

// private reports the volume's flag, as of the last fast path.
func (q *Queue) private() bool { return q.disk.CacheOwner != 0 }

// prepareCommits is for those that did not fit the first hold of the lock.
func (q *Queue) prepareCommits(commits []*slot) {
	q.engine.Ledger.Shared(func(tx *ledger.Tx) { q.warmCommits(tx, nextCommits(commits)) })
	q.searchIndex(nextCommits(commits))
}

func nextCommits(commits []*slot) []*slot { return commits[:min(len(commits), maxCommits)] }

// A cachedEntry is what memory has of a slot's place in the volume.
type cachedEntry struct {
	leaf  *pager.Page
	entry maps.Entry // Lost if it is not known
}

// peekEntries looks up all slots one step at a time, so that their cache misses
// overlap. It leaves the results in q.entries.
func (q *Queue) peekEntries(tx *ledger.Tx, slots []*slot) {
	root := q.volume.State(tx).Root
	q.entries = q.entries[:0]
	var last cachedEntry
	for i, s := range slots {
		if i == 0 || s.lbn/maps.Ways != slots[i-1].lbn/maps.Ways {
			last.leaf, last.entry = tx.Maps.LeafShared(root, s.lbn)
		}
		if last.leaf != nil {
			prefetch.Value(&last.leaf.Body()[s.lbn%maps.Ways*8])
		}
		q.entries = append(q.entries, last)
	}
	for i, s := range slots {
		c := &q.entries[i]
		if c.leaf != nil {
			c.entry = maps.Entry(c.leaf.Word(uint64(s.lbn % maps.Ways)))
		}
		if id := c.entry.Block(); id != 0 {
			tx.Blocks.WarmEntry(id)
			tx.Blocks.WarmLocation(id)
		}
	}
}

// resolveCached takes the lookups whose metadata is at hand and in order.
func (q *Queue) resolveCached(tx *ledger.Tx) {
	q.peekEntries(tx, q.lookups)
	left, state := q.lookups[:0], q.volume.State(tx)
	for i, s := range q.lookups {
		entry := q.entries[i].entry
		var b blocks.Block
		if id := entry.Block(); id != 0 {
			b = tx.Blocks.GetShared(id)
		}
		if entry != 0 && b.ID == 0 || s.marksLongRead() || state.Permit(!s.reads(), s.request.end()) != nil {
			left = append(left, s)
			continue
		}
		s.resolve(b, nil)
		q.resolved = append(q.resolved, s)
	}
	q.lookups = left
}

// searchIndex needs none of the ledger's lock.
func (q *Queue) searchIndex(slots []*slot) {
	index := q.engine.Ledger.Index()
	for _, s := range slots {
		index.Warm(s.fingerprint)
		prefetch.Value(s.request)
	}
	for _, s := range slots {
		s.found = index.Search(s.fingerprint)
	}
}

// sortOutNew sends content that is plainly new on to the disk. Nothing depends
// on its being right, since all is checked again when the write has ended.
func (q *Queue) sortOutNew(tx *ledger.Tx) {
	if len(q.hashed) == 0 {
		return
	}
	plain, state := tx.Failure() == nil && tx.Blocks.Damaged() == 0 && q.engine.Quota.Free(tx) > 0, q.volume.State(tx)
	for _, s := range q.hashed {
		candidate := s.found.Candidate
		if candidate != 0 {
			tx.Blocks.WarmEntry(candidate)
		}
		if plain && candidate == 0 && !s.zero && !s.partial() && state.Permit(true, s.request.end()) == nil {
			s.next = toLead
			q.route(s)
		} else {
			q.commits = append(q.commits, s)
		}
	}
	q.hashed = q.hashed[:0]
}

// warmCommits prepares for releasing the blocks that they replace.
func (q *Queue) warmCommits(tx *ledger.Tx, commits []*slot) {
	q.peekEntries(tx, commits)
	for _, s := range commits {
		tx.Blocks.Index.WarmChange(s.fingerprint)
	}
	for _, c := range q.entries {
		if id := c.entry.Block(); id != 0 {
			tx.Blocks.WarmRelease(id)
		}
	}
}
