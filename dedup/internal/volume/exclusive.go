package volume

import (
	"cmp"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/base/offheap"
)

// ExclusiveBytes is dedup.Volume.ExclusiveBytes.
func (v *Volume) ExclusiveBytes(job *background.Job) (int64, error) {
	return v.measure(job, func(c *catalog.Catalog) []*catalog.Volume { return c.WithOwnKept(v.state) })
}

// BaseBytes is dedup.Volume.BaseBytes.
func (v *Volume) BaseBytes(job *background.Job) (int64, error) {
	return v.measure(job, func(c *catalog.Catalog) []*catalog.Volume {
		if base := c.Get(v.state.Base); base != nil && base.ID != v.state.Backing {
			return []*catalog.Volume{base}
		}
		return nil
	})
}

// measure counts the blocks that only a group of volumes holds.
func (v *Volume) measure(job *background.Job, group func(*catalog.Catalog) []*catalog.Volume) (int64, error) {
	s := v.set
	s.measuring.Lock()
	defer s.measuring.Unlock()
	c := refCounter{job: job, volume: v}
	var ids int64
	s.ledger.Exclusive(func(tx *ledger.Tx) {
		ids, c.size, c.group = int64(tx.Blocks.End()), v.state.Blocks(), group(tx.Catalog)
	})

	const bytesPerPage = blocks.PerPage * 4
	pages := s.budget.ForJob((ids/blocks.PerPage+1)*bytesPerPage) / bytesPerPage
	var err error
	if c.counts, err = offheap.Make[uint32](int(pages) * blocks.PerPage); err != nil {
		return 0, err
	}
	defer s.budget.Take(pages * bytesPerPage)()
	defer offheap.Free(c.counts)
	job.Total = int64(c.size) * core.CeilDiv(max(ids, 1), int64(len(c.counts)))
	for more := true; more; c.first, more = c.next, c.next != 0 {
		if err := c.countWindow(); err != nil {
			return 0, err
		}
		if err := c.compareWindow(); err != nil {
			return 0, err
		}
	}
	job.Finish()
	return c.exclusive * core.BlockSize, nil
}

// A refCounter counts a group's own references to each block. One that has no others
// is exclusive. It takes a window of IDs at a time, to stay within its memory.
type refCounter struct {
	job       *background.Job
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

func (c *refCounter) countWindow() error {
	c.next, c.touched = 0, nil
	for at := core.LBN(0); at < maps.End; {
		from := at
		err := c.volume.ReadMap(func(m *maps.Store, _ maps.Subtree) error {
			var roots []maps.NodeID
			for _, member := range c.group {
				roots = append(roots, member.Root.Node)
			}
			end, entries, err := m.NextOwned(roots, at, c.entries[:0])
			if err != nil {
				return err
			}
			for _, e := range entries {
				c.count(e.Block())
			}
			at, c.entries = end, entries
			return nil
		})
		if err = cmp.Or(err, c.job.Advance(int64(min(at, c.size)-min(from, c.size)))); err != nil {
			return err
		}
	}
	return nil
}

func (c *refCounter) count(id core.BlockID) {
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
func (c *refCounter) compareWindow() error {
	for page := range uint64(len(c.touched)) * 8 {
		if !c.touched.Has(page) {
			continue
		}
		err := c.volume.set.ledger.Do(func(tx *ledger.Tx) error {
			for i := page * blocks.PerPage; i < (page+1)*blocks.PerPage; i++ {
				e, err := tx.Blocks.Entry(c.first + core.BlockID(i))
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
		if err = cmp.Or(err, c.job.Advance(0)); err != nil {
			return err
		}
	}
	return nil
}
