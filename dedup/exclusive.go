package dedup

import (
	"cmp"
	"context"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/base/offheap"
)

// ExclusiveBytes returns the distinct blocks that deleting the volume would
// free, at BlockSize each, with those of a base or backing that would go too. It
// reads the part of the map that no other volume shares, so it is exact only
// while nothing is written. Progress may be nil.
func (v *Volume) ExclusiveBytes(ctx context.Context, progress func(done, total int64)) (int64, error) {
	return v.measure(ctx, progress, func() []*catalog.Volume { return v.pool.meta.Catalog.WithOwnKept(v.state) })
}

// BaseBytes is like ExclusiveBytes, for what only the volume's base holds. That is
// freed once all volumes that have this base drop it, or are pushed.
func (v *Volume) BaseBytes(ctx context.Context, progress func(done, total int64)) (int64, error) {
	return v.measure(ctx, progress, func() []*catalog.Volume {
		if base := v.pool.meta.Catalog.Get(v.state.Base); base != nil && base.ID != v.state.Backing {
			return []*catalog.Volume{base}
		}
		return nil
	})
}

// measure counts the blocks that only a group of volumes holds.
func (v *Volume) measure(ctx context.Context, progress func(done, total int64), groupLocked func() []*catalog.Volume) (int64, error) {
	p := v.pool
	if err := p.enter(); err != nil {
		return 0, err
	}
	defer p.users.Done()
	p.measuring.Lock()
	defer p.measuring.Unlock()
	p.meta.Mu.Lock()
	ids, size, group := int64(p.meta.Blocks.End()), v.state.Blocks(), groupLocked()
	p.meta.Mu.Unlock()

	const bytesPerPage = blocks.PerPage * 4
	pages := p.memoryForJob((ids/blocks.PerPage+1)*bytesPerPage) / bytesPerPage
	counts, err := offheap.Make[uint32](int(pages) * blocks.PerPage)
	if err != nil {
		return 0, err
	}
	defer p.takeMemory(pages * bytesPerPage)()
	defer offheap.Free(counts)
	c := census{longJob: p.newLongJob(ctx, progress), volume: v, group: group, size: size, counts: counts}
	c.total = int64(size) * core.CeilDiv(max(ids, 1), int64(len(counts)))
	for more := true; more; c.first, more = c.next, c.next != 0 {
		if err := c.countWindow(); err != nil {
			return 0, err
		}
		if err := c.compareWindow(); err != nil {
			return 0, err
		}
	}
	c.finish()
	return c.exclusive * BlockSize, nil
}

// A census counts a group's own references to each block. One that has no others
// is exclusive. It takes a window of IDs at a time, to stay within its memory.
type census struct {
	*longJob
	volume    *Volume
	group     []*catalog.Volume
	size      core.LBN
	exclusive int64

	first   core.BlockID // of the window; it begins a page of the block table
	next    core.BlockID // where the next window that has any begins, or zero
	counts  []uint32
	touched core.Bitset  // the window's pages that have a count
	entries []maps.Entry // scratch
}

func (c *census) countWindow() error {
	m, v := c.pool.meta, c.volume
	c.next, c.touched = 0, nil
	for at := core.LBN(0); at < maps.End; {
		from := at
		err := m.Do(func() error {
			var roots []maps.NodeID
			for _, member := range c.group {
				roots = append(roots, member.Root.Node)
			}
			end, entries, err := m.Maps.NextOwned(roots, at, c.entries[:0])
			if err = cmp.Or(v.state.Permit(false, 0), err); err != nil {
				return err
			}
			for _, e := range entries {
				c.count(e.Block())
			}
			at, c.entries = end, entries
			return nil
		})
		if err = cmp.Or(err, c.advance(int64(min(at, c.size)-min(from, c.size)))); err != nil {
			return err
		}
	}
	return nil
}

func (c *census) count(id core.BlockID) {
	switch i := id - c.first; {
	case id == 0 || id < c.first:
	case i < core.BlockID(len(c.counts)):
		c.counts[i]++
		c.touched.Set(uint64(i/blocks.PerPage), true)
	case c.next == 0 || id < c.next:
		c.next = id - id%blocks.PerPage
	}
}

// compareWindow leaves the counts at zero.
func (c *census) compareWindow() error {
	m := c.pool.meta
	for page := range uint64(len(c.touched)) * 8 {
		if !c.touched.Has(page) {
			continue
		}
		err := m.Do(func() error {
			for i := page * blocks.PerPage; i < (page+1)*blocks.PerPage; i++ {
				e, err := m.Blocks.Entry(c.first + core.BlockID(i))
				if err != nil {
					return err
				}
				if e.Refs > 0 && uint64(c.counts[i]) >= e.Refs {
					c.exclusive++
				}
				c.counts[i] = 0
			}
			return nil
		})
		if err = cmp.Or(err, c.advance(0)); err != nil {
			return err
		}
	}
	return nil
}
