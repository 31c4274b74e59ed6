package cache

import (
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/prefetch"
)

// maxExpected is the most fingerprints of one batch that Expect prepares for.
const maxExpected = 64

// pageLead is how much of a lender's page to prefetch: enough to resolve its
// address. The processor streams the rest faster by itself.
const pageLead = 256

// Expect implements dedup.Cache. It makes the cache misses of a batch overlap
// and, while borrows succeed, starts loading each lender's page.
func (cl *Client) Expect(fps []dedup.Fingerprint) {
	t, reader := &cl.cache.table, cl.guest.Load()
	for _, fp := range fps {
		t.warm(keyOf(fp))
	}
	if reader == nil || !cl.borrowing.Swap(false) {
		return
	}
	for _, fp := range fps[:min(len(fps), maxExpected)] {
		if l := t.lender(keyOf(fp), reader, cl.private.Load(), nil); l.id != 0 {
			if memory := l.guest.memory.Load(); memory != nil {
				memory.Prefetch(l.frame.address(), pageLead)
			}
		}
	}
}

// warm prefetches where the offers for a key begin. That memory may be gone, which does no harm.
func (t *table) warm(k key) {
	if slots := t.shards[k%shardCount].view.Load(); slots != nil {
		first := home(k, len(*slots))
		prefetch.Slice((*slots)[first:min(first+16, len(*slots))])
	}
}

// warmAhead prefetches the offer that a run of frames will soon replace.
func (t *table) warmAhead(id entryID) {
	const lead = 4
	if id%groupFrames+lead < groupFrames {
		t.warm(t.groups.at(id + lead).key)
	}
}
