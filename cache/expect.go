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

// Expect implements dedup.Cache. It walks the buckets of a batch in step, so
// that their cache misses overlap, and starts loading each lender's page.
func (cl *Client) Expect(fps []dedup.Fingerprint) {
	t := &cl.cache.table
	cl.cache.mu.Lock()
	defer cl.cache.mu.Unlock()
	if t.linked == 0 {
		return
	}
	fps = fps[:min(len(fps), maxExpected)]
	var links [maxExpected]*entryID
	for i, fp := range fps {
		links[i] = t.buckets.head(keyOf(fp))
		prefetch.Value(links[i])
	}
	for walking := true; walking; {
		walking = false
		for _, link := range links[:len(fps)] {
			if link != nil && *link != 0 {
				prefetch.Value(t.at(*link))
				prefetch.Value(t.groupOf(*link))
			}
		}
		for i, link := range links[:len(fps)] {
			if link == nil || *link == 0 {
				continue
			}
			e := t.at(*link)
			if memory := t.groupOf(*link).guest.memory; e.key == keyOf(fps[i]) && memory != nil {
				memory.Prefetch(t.frameOf(*link).address(), pageLead)
			}
			links[i], walking = &e.next, true
		}
	}
}
