package cache

import (
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/prefetch"
)

// Expect implements dedup.Cache. It makes the cache misses of a batch overlap.
func (cl *Client) Expect(fps []dedup.Fingerprint) {
	for _, fp := range fps {
		cl.cache.table.warm(keyOf(fp))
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
