package dedup

import (
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// The functions here only warm the processor's caches for a batch, one step of
// the lookups at a time. They load no page and change nothing.

// minWarmBatch is the smallest batch whose misses are worth overlapping.
const minWarmBatch = 3

type warmedBlock struct {
	page *pager.Page // first of the map, then of the block table
	word uint64
	id   core.BlockID
}

// warmMappingsLocked prefetches the map entries of slots, then what the table
// has of the blocks that they name. It leaves those blocks in q.warmed.
func (q *Queue) warmMappingsLocked(slots []*slot) {
	m, root := q.pool.meta, q.volume.state.Root
	q.warmed = q.warmed[:0]
	var leaf *pager.Page
	for i, s := range slots {
		if i == 0 || s.lbn/maps.Ways != slots[i-1].lbn/maps.Ways {
			leaf = m.Maps.PeekLeaf(root, s.lbn)
		}
		if leaf != nil {
			prefetch.Value(&leaf.Body()[s.lbn%maps.Ways*8])
			q.warmed = append(q.warmed, warmedBlock{page: leaf, word: uint64(s.lbn % maps.Ways)})
		}
	}
	for i := range q.warmed {
		w := &q.warmed[i]
		if w.id, w.page = maps.Entry(w.page.Word(w.word)).Block(), nil; w.id != 0 {
			w.page = m.Blocks.WarmEntry(w.id)
			m.Blocks.WarmLocation(w.id)
		}
	}
}

func (q *Queue) warmLookupsLocked() {
	if len(q.lookups) >= minWarmBatch {
		q.warmMappingsLocked(q.lookups)
	}
}

// warmCommitsLocked prepares for finding duplicates and releasing old blocks.
func (q *Queue) warmCommitsLocked() {
	if len(q.commits) < minWarmBatch {
		return
	}
	table := q.pool.meta.Blocks
	for _, s := range q.commits {
		if s.place == 0 {
			table.Index.WarmSearch(s.fingerprint)
		} else {
			table.Index.WarmChange(s.fingerprint)
		}
	}
	// A large write will probably go to the disk first, and its duplicates lie in a row.
	if q.commits[0].place == 0 && len(q.commits) > passBlocks/2 {
		return
	}
	q.warmMappingsLocked(q.commits)
	for _, s := range q.commits {
		if s.place != 0 {
			continue // it was no duplicate a moment ago
		}
		if id := table.Index.Peek(s.fingerprint); id != 0 {
			table.WarmEntry(id)
		}
	}
	for _, w := range q.warmed {
		if w.page == nil {
			continue
		}
		if old := blocks.ReadEntry(w.page, w.id); old.Refs == 1 {
			table.Index.WarmChange(old.Fingerprint)
		}
	}
}
