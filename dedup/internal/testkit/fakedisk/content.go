package fakedisk

import (
	"maps"
	"math/rand/v2"
	"slices"
)

const (
	pageSize   = 4096
	sectorSize = 512
)

// page is never changed once it is in a file, so versions can share it.
type page [pageSize]byte

var zeros = new(page)

// content is a sparse file and what a power cut could leave of it.
type content struct {
	pages map[int64]*page // as the kernel shows them; a hole takes no space
	size  int64
	// shared pages have their space in common with a copy of the file.
	shared map[int64]bool

	unsynced   map[int64][]*page // the earlier versions of changed pages, durable one first
	syncedSize int64
}

func (c *content) page(n int64) *page {
	if p := c.pages[n]; p != nil {
		return p
	}
	return zeros
}

func (c *content) read(p []byte, off int64) (n int) {
	for want := int(max(min(int64(len(p)), c.size-off), 0)); n < want; {
		at := off + int64(n)
		n += copy(p[n:want], c.page(at / pageSize)[at%pageSize:])
	}
	return n
}

// replace gives page n new content, or with nil makes it a hole.
func (c *content) replace(n int64, p *page) {
	c.unsynced[n] = append(c.unsynced[n], c.page(n))
	if c.pages[n] = p; p == nil {
		delete(c.pages, n)
	}
}

func (c *content) sync() {
	clear(c.unsynced)
	c.syncedSize = c.size
}

// losePower returns how many pages are back whose space had been released.
func (c *content) losePower(random *rand.Rand) (revived int64) {
	var released []int64
	// Mostly lucky and mostly unlucky cuts find different faults.
	luck := []float64{0, 0.5, 0.9, 0.99, 1}[random.IntN(5)]
	for _, n := range slices.Sorted(maps.Keys(c.unsynced)) {
		if random.Float64() < luck {
			continue
		}
		versions := append(slices.Clip(c.unsynced[n]), c.page(n))
		left := *versions[random.IntN(len(versions))]
		if torn := random.IntN(2) == 0; torn {
			for off := 0; off < pageSize; off += sectorSize {
				copy(left[off:off+sectorSize], versions[random.IntN(len(versions))][off:])
			}
		}
		if c.pages[n] == nil {
			released = append(released, n)
		}
		c.pages[n] = &left
	}
	if random.Float64() >= luck {
		c.size = c.syncedSize
		maps.DeleteFunc(c.pages, func(n int64, _ *page) bool { return n*pageSize >= c.size })
	}
	c.sync()
	return int64(len(slices.DeleteFunc(released, func(n int64) bool { return c.pages[n] == nil })))
}

func (c *content) rot(off int64) {
	rotten := *c.page(off / pageSize)
	rotten[off%pageSize] ^= 0xff
	c.pages[off/pageSize] = &rotten
	delete(c.unsynced, off/pageSize)
}
