package dedup

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// A glance is the part of a pass that any number of queues can do at once. It
// loads no page and changes nothing. It settles the plain cases, and for the rest
// warms the processor's caches, so that the whole lock is held briefly.
func (q *Queue) glance() {
	m := q.pool.meta
	q.searchIndex(q.hashed)
	m.Mu.RLock()
	q.private = q.volume.state.Flags&catalog.Private != 0
	q.glanceAtLookups()
	q.glanceAtHashed()
	q.warmCommits(nextCommits(q.commits))
	m.Mu.RUnlock()
	q.searchIndex(nextCommits(q.commits))
}

// glanceAtCommits is for those that did not fit the first hold of the lock.
func (q *Queue) glanceAtCommits(commits []*slot) {
	m := q.pool.meta
	m.Mu.RLock()
	q.warmCommits(nextCommits(commits))
	m.Mu.RUnlock()
	q.searchIndex(nextCommits(commits))
}

func nextCommits(commits []*slot) []*slot { return commits[:min(len(commits), maxCommits)] }

// A glimpse is what a glance has seen of a slot's place in the volume.
type glimpse struct {
	leaf  *pager.Page
	entry maps.Entry // Lost if it is not known
}

// glimpse looks up all slots one step at a time, so that their cache misses
// overlap. It leaves the results in q.glimpses.
func (q *Queue) glimpse(slots []*slot) {
	m, root := q.pool.meta, q.volume.state.Root
	q.glimpses = q.glimpses[:0]
	var g glimpse
	for i, s := range slots {
		if i == 0 || s.lbn/maps.Ways != slots[i-1].lbn/maps.Ways {
			g.leaf, g.entry = m.Maps.GlanceLeaf(root, s.lbn)
		}
		if g.leaf != nil {
			prefetch.Value(&g.leaf.Body()[s.lbn%maps.Ways*8])
		}
		q.glimpses = append(q.glimpses, g)
	}
	for i, s := range slots {
		g := &q.glimpses[i]
		if g.leaf != nil {
			g.entry = maps.Entry(g.leaf.Word(uint64(s.lbn % maps.Ways)))
		}
		if id := g.entry.Block(); id != 0 {
			m.Blocks.WarmEntry(id)
			m.Blocks.WarmLocation(id)
		}
	}
}

// glanceAtLookups resolves those whose metadata is at hand and in order.
func (q *Queue) glanceAtLookups() {
	q.glimpse(q.lookups)
	left := q.lookups[:0]
	for i, s := range q.lookups {
		entry := q.glimpses[i].entry
		var b blocks.Block
		if id := entry.Block(); id != 0 {
			b = q.pool.meta.Blocks.Glance(id)
		}
		if entry != 0 && b.ID == 0 || s.marksLongRead() || q.volume.state.Permit(!s.reads(), s.request.end()) != nil {
			left = append(left, s)
			continue
		}
		s.resolve(b, nil)
		q.resolved = append(q.resolved, s)
	}
	q.lookups = left
}

// searchIndex needs none of the pool's lock.
func (q *Queue) searchIndex(slots []*slot) {
	index := q.pool.meta.Blocks.Index
	for _, s := range slots {
		index.Warm(s.fingerprint)
		prefetch.Value(s.request)
	}
	for _, s := range slots {
		s.found = index.Search(s.fingerprint)
	}
}

// glanceAtHashed sends content that is plainly new on to the disk. Nothing depends
// on its being right, since all is checked again when the write has ended.
func (q *Queue) glanceAtHashed() {
	if len(q.hashed) == 0 {
		return
	}
	m := q.pool.meta
	plain := m.FailureLocked() == nil && m.Blocks.Damaged() == 0 && q.pool.quota.free() > 0
	for _, s := range q.hashed {
		twin := s.found.Candidate
		if twin != 0 {
			m.Blocks.WarmEntry(twin)
		}
		if plain && twin == 0 && !s.zero && !s.partial() && q.volume.state.Permit(true, s.request.end()) == nil {
			s.next = toLead
			q.route(s)
		} else {
			q.commits = append(q.commits, s)
		}
	}
	q.hashed = q.hashed[:0]
}

// warmCommits prepares for releasing the blocks that they replace.
func (q *Queue) warmCommits(commits []*slot) {
	q.glimpse(commits)
	for _, s := range commits {
		q.pool.meta.Blocks.Index.WarmChange(s.fingerprint)
	}
	for _, g := range q.glimpses {
		if id := g.entry.Block(); id != 0 {
			q.pool.meta.Blocks.WarmRelease(id)
		}
	}
}
