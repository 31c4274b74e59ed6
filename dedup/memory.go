package dedup

import (
	"math"

	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/offheap"
)

// The index and the metadata grow up to their shares of Options.Memory. What
// they leave is for long jobs while they run, and then the host cache's.

// spareMemoryLocked is in bytes.
func (p *Pool) spareMemoryLocked() int64 {
	m, l := p.meta, &p.limits
	spare := l.indexBytes - int64(m.Space.Regions())*regionMemory - m.Blocks.Index.Bytes()
	return max(spare+int64(l.Pages-m.Pager.Loaded())*pager.PageMemory-p.jobMemory, 0)
}

// takeMemory charges a long job's memory to the budget, until it is given back.
func (p *Pool) takeMemory(bytes int64) (giveBack func()) {
	charge := func(bytes int64) {
		p.meta.Mu.Lock()
		p.jobMemory += bytes
		p.meta.Mu.Unlock()
		p.resizeHostCache()
	}
	charge(bytes)
	return func() { charge(-bytes) }
}

// memoryForJob is what a job may take that only goes faster with more.
func (p *Pool) memoryForJob(most int64) int64 {
	const least = 1 << 20
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	return min(max(p.spareMemoryLocked()/2, least), most)
}

// cacheSlack is left over, so that the cache need not shrink for every page that
// the others take, and has time to when it must.
const cacheSlack = 1 << 20 / hostcache.PageMemory

func (p *Pool) openHostCache(bytes int64) (err error) {
	if bytes == 0 {
		return nil
	}
	if bytes == AutoHostCache {
		bytes = math.MaxInt64
	}
	p.cacheLimit = int(min(bytes, p.limits.indexBytes+int64(p.limits.Pages)*pager.PageMemory, maxHostCache) / hostcache.PageMemory)
	if p.windows.buffer, err = offheap.Make[byte](maxWindow * BlockSize); err != nil {
		return err
	}
	p.host, err = hostcache.New(max(p.cacheLimit, 1))
	return err
}

func (p *Pool) cachePagesLocked() int {
	return min(int(p.spareMemoryLocked()/hostcache.PageMemory)-cacheSlack, p.cacheLimit)
}

// watchMemoryLocked follows anything that may have taken memory, or freed some.
func (p *Pool) watchMemoryLocked() {
	if p.host == nil {
		return
	}
	if change := p.cachePagesLocked() - p.cachePages; change < -cacheSlack/2 || change > 4*cacheSlack {
		p.resizeDue.raise()
	}
}

func (p *Pool) resizeHostCache() {
	if p.host == nil {
		return
	}
	p.resizeMu.Lock()
	defer p.resizeMu.Unlock()
	p.meta.Mu.Lock()
	pages := p.cachePagesLocked()
	p.cachePages = pages
	p.meta.Mu.Unlock()
	p.host.Resize(pages)
}
