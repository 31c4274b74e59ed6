// Package cache answers reads from pages that guests already hold in their RAM.
//
// It stores no data. It keeps a table from each physical block to a few guest
// pages that should hold it, the lenders. The block is named by its
// fingerprint, which the pool keeps for every PBN: unlike a PBN, that cannot
// come to mean other content, and it can be computed from a page that the
// daemon never served.
//
// The table learns from completed I/O ([Client.Served]) and from a guest's
// [Agent]. Neither is trusted. A borrow copies the page into private memory
// and checks it there, so a wrong entry costs time and nothing else.
package cache

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
)

const pageSize = dedup.BlockSize

// Frame numbers a 4 KiB page of guest-physical memory.
type Frame uint64

// frameLimit is the end of a 64-bit address space.
const frameLimit = 1 << 52

func (f Frame) address() virtio.GPA { return virtio.GPA(f * pageSize) }

// Mode says which pages may be lent.
type Mode uint8

const (
	// Auto uses both hints and inference.
	Auto Mode = iota
	// Hints lends only pages that an agent has reported.
	Hints
	// Inferred lends the buffers of completed reads and writes.
	Inferred
	// Off lends nothing.
	Off
)

var modeNames = []string{Auto: "auto", Hints: "hints", Inferred: "inferred", Off: "off"}

func (m Mode) String() string {
	if int(m) < len(modeNames) {
		return modeNames[m]
	}
	return fmt.Sprintf("Mode(%d)", uint8(m))
}

// ParseMode is the inverse of Mode.String.
func ParseMode(name string) (Mode, error) {
	if i := slices.Index(modeNames, name); i >= 0 {
		return Mode(i), nil
	}
	return 0, fmt.Errorf("unknown cache mode %q: use auto, hints, inferred or off", name)
}

// Cache is the table of all guests. It is safe for concurrent use.
type Cache struct {
	mode        Mode
	fingerprint func([]byte) dedup.Fingerprint
	table       table
	rejected    atomic.Int64
	hints       atomic.Int64

	// mu guards who is whose client. No request takes it. It comes before a guest's.
	mu     sync.Mutex
	guests map[virtio.MemoryID]*guest
}

// New returns an empty cache for the pool that has this fingerprint function.
func New(mode Mode, fingerprint func([]byte) dedup.Fingerprint) *Cache {
	return &Cache{
		mode: mode, fingerprint: fingerprint, guests: map[virtio.MemoryID]*guest{},
		table: table{needsHint: mode == Hints},
	}
}

// Mode returns the mode that the cache was made with.
func (c *Cache) Mode() Mode { return c.mode }

// Stats describe a cache at one moment.
type Stats struct {
	Guests        int64
	Agents        int64
	TrackedPages  int64 // served or hinted
	LendablePages int64
	TableBytes    int64
	Rejected      int64 // borrows that failed their check, since New
	Hints         int64 // pages that agents reported, since New
}

// Stats returns the cache's current figures.
func (c *Cache) Stats() Stats {
	s := Stats{Rejected: c.rejected.Load(), Hints: c.hints.Load()}
	s.LendablePages, s.TableBytes = c.table.size()
	for _, g := range c.allGuests() {
		g.mu.Lock()
		s.Guests, s.TrackedPages = s.Guests+1, s.TrackedPages+g.tracked
		if g.agent != nil {
			s.Agents++
		}
		g.mu.Unlock()
	}
	return s
}

func (c *Cache) allGuests() []*guest {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Values(c.guests))
}
