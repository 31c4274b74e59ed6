package blockstore

import (
	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/hostcache"
	"vhost-dedup/internal/base/offheap"
)

// maxCacheBytes is as many pages as the cache can number.
const maxCacheBytes = 1 << 31 * core.BlockSize

func (s *Store) startCache(bytes int64) (err error) {
	if bytes == 0 {
		return nil
	}
	bytes = min(bytes, maxCacheBytes)
	if s.windows.buffer, err = offheap.Make[byte](maxWindow * core.BlockSize); err != nil {
		return err
	}
	if s.cache, err = hostcache.New(max(int(bytes/hostcache.PageMemory), 1)); err != nil {
		return err
	}
	s.budget.GiveSpareTo(bytes, func(bytes int64) { s.cache.Resize(int(bytes / hostcache.PageMemory)) })
	s.seeks.probing = s.scheduler.Add("probe the disk", 0, func() background.Next { s.Probe(blocks.Block{}); return background.WhenWoken })
	return nil
}

// Cache returns the host cache, or nil. It is for tests, since its pages are not verified.
func (s *Store) Cache() *hostcache.Cache { return s.cache }

// Peek is Read from the host cache, for the pool's own use: it changes nothing, and reports
// whether it could. The owner is zero, or a private volume whose pages to look at.
func (s *Store) Peek(b blocks.Block, owner core.VolumeID, content []byte) bool {
	if s.cache == nil {
		return false
	}
	stored := <-s.scratch
	defer func() { s.scratch <- stored }()
	return s.cache.Peek(b.Location, owner, stored) && s.decode(content, stored[:b.Location.Length()], b.Fingerprint)
}

func (b *IO) use() hostcache.Use {
	if b.Owner.Scans() {
		return hostcache.Scan
	}
	return hostcache.Plain
}

// ReadCached fills b from the host cache, verified, and reports whether it could.
func (c *Client) ReadCached(b *IO) bool {
	s, at := c.store, b.Stored.Location
	if s.cache == nil {
		return false
	}
	b.follows, c.ahead.next = at.PBN() <= c.ahead.next && at.End() >= c.ahead.next, at.End()
	stored := b.Data
	if at.Packed() {
		stored = c.staging()
	}
	hit := s.cache.Read(at, c.CacheOwner, stored, b.use())
	if hit == hostcache.Miss {
		return false
	}
	if !s.decode(b.Data, stored[:at.Length()], b.Stored.Fingerprint) {
		s.cache.Drop(at, c.CacheOwner)
		return false
	}
	if hit == hostcache.HitAhead {
		c.ahead.earn(at, b.follows)
	}
	c.ahead.needed = c.ahead.needed || hit == hostcache.HitLate
	return true
}

// Borrowed notes that a guest holds b's block, so that the host's copy goes first.
func (c *Client) Borrowed(b *IO) {
	if cache := c.store.cache; cache != nil {
		cache.Lent(b.Stored.Location, c.CacheOwner)
	}
}

// Delivered notes that what the disk has put into b was intact, and goes to a guest.
func (c *Client) Delivered(b *IO) {
	if b.cached {
		c.store.cache.Hand(b.Stored.Location, c.CacheOwner, b.use())
	}
}
