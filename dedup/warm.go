package dedup

import "vhost-dedup/internal/base/prefetch"

// The functions here only warm the processor's caches for a batch, one step of
// the lookups at a time. They read no page from disk and change nothing.

// minWarmBatch is the smallest batch whose misses are worth overlapping.
const minWarmBatch = 3

// peek returns a page if it is in memory.
func (p *pager) peek(t tableID, n uint64) *page {
	if id := p.find(keyOf(t, n)); id != 0 {
		return &p.pages[id]
	}
	return nil
}

// peekLeaf returns the leaf that maps l, if its whole path is in memory.
func (m *mapStore) peekLeaf(root subtree, l lbn) *page {
	path, node := pathTo(l), root.Node
	for level := mapHeight - 1; node.stored(); level-- {
		p := m.pager.peek(tableMaps, uint64(node))
		if p == nil || level == 0 {
			return p
		}
		node = p.child(path[level]).Node
	}
	return nil
}

// warm prefetches a block's entry, and returns its page if that is in memory.
func (t *blockTable) warm(b pbn) *page {
	p := t.pager.peek(tableBlocks, uint64(b)/blocksPerPage)
	if p != nil {
		entry := p.body()[uint64(b)%blocksPerPage*blockEntryWords*8:]
		prefetch.Value(&entry[0])
		prefetch.Value(&entry[blockEntryWords*8-1])
	}
	return p
}

// warm prefetches the slots from a fingerprint's home on.
func (x *index) warm(fp Fingerprint, slots int) {
	s, e := x.locate(fp, 0)
	i := home(e, len(s.slots))
	prefetch.Slice(s.slots[i:min(i+slots, len(s.slots))])
}

// A search of the index is short; an insertion or removal shifts further.
const (
	searchSlots = 16
	shiftSlots  = 48
)

// warmMappingsLocked prefetches the map entries of slots, then the entries of
// the blocks that they name. It leaves those blocks and their pages in q.warmed.
func (q *Queue) warmMappingsLocked(slots []*slot) {
	p, root := q.pool, q.volume.state.Root
	q.warmed = q.warmed[:0]
	var leaf *page
	for i, s := range slots {
		if i == 0 || s.lbn/pageWords != slots[i-1].lbn/pageWords {
			leaf = p.maps.peekLeaf(root, s.lbn)
		}
		if leaf != nil {
			prefetch.Value(&leaf.body()[s.lbn%pageWords*8])
			q.warmed = append(q.warmed, warmedBlock{page: leaf, word: uint64(s.lbn % pageWords)})
		}
	}
	for i := range q.warmed {
		w := &q.warmed[i]
		w.block = pbn(w.page.word(w.word)) & (1<<pbnBits - 1)
		w.page = p.blocks.warm(w.block)
	}
}

type warmedBlock struct {
	page  *page // first of the map, then of the block table
	word  uint64
	block pbn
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
	blocks := q.pool.blocks
	for _, s := range q.commits {
		if s.block == 0 {
			blocks.index.warm(s.fingerprint, searchSlots)
		} else {
			blocks.index.warm(s.fingerprint, shiftSlots)
		}
	}
	q.warmMappingsLocked(q.commits)
	for _, s := range q.commits {
		if s.block != 0 {
			continue // it was no duplicate a moment ago
		}
		shard, e := blocks.index.locate(s.fingerprint, 0)
		if i := shard.seek(e); i < len(shard.slots) && shard.slots[i].tag() == e.tag() {
			blocks.warm(shard.slots[i].block())
		}
	}
	if q.commits[0].block == 0 && len(q.commits) > passBlocks/2 {
		return // a large write, which will probably go to the disk first
	}
	for _, w := range q.warmed {
		if w.page == nil {
			continue
		}
		if old := w.page.blockEntry(w.block); old.refs == 1 {
			blocks.index.warm(old.fingerprint, shiftSlots)
		}
	}
}
