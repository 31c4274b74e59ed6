package cache

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"vhost-dedup/virtio"
)

// guest is one VM: all the clients that map the same RAM.
type guest struct {
	id     virtio.MemoryID
	salt   key
	memory atomic.Pointer[virtio.Memory] // a client's; nil while none has a table
	// private is set once the guest has had a private volume. A page of unknown
	// origin may then be that volume's.
	private atomic.Bool
	hiding  atomic.Int32 // calls that are marking its pages private

	// mu guards the rest, and the guest's entries. It is never held while guest
	// memory is read.
	mu         sync.Mutex
	clients    []*Client // changes require Cache.mu too
	groups     map[Frame]groupID
	tracked    int64
	lastServed Frame
	agent      *Agent
	paused     bool // the agent reports no changes
	files      fileStats
	activity   Activity
	selfLent   bool // it has borrowed one of its own pages since its agent last asked
	scanMark   entryFlags
	clock      uint32 // seconds, as of the last hint
}

func newGuest(id virtio.MemoryID) *guest {
	return &guest{id: id, groups: map[Frame]groupID{}, salt: key(rand.Uint32() | 1)} //nolint:gosec // only spreads keys
}

func (g *guest) volumesLocked() []string {
	names := make([]string, len(g.clients))
	for i, cl := range g.clients {
		names[i] = cl.volume
	}
	slices.Sort(names)
	return names
}

// pickMemory chooses a client's table to lend from, preferring latest. It requires Cache.mu.
func (g *guest) pickMemory(latest *virtio.Memory) {
	for _, cl := range g.clients {
		if latest == nil {
			latest = cl.memory
		}
	}
	g.memory.Store(latest)
}

// rewriteLocked passes each of a guest's entries through change. It lets go of
// g.mu after each group, so that the guest's requests go on.
func (c *Cache) rewriteLocked(g *guest, change func(entry) entry) {
	for first := range g.groups {
		for f := first; f < first+groupFrames; f++ {
			if id, e := c.table.find(g, f); e.flags != 0 {
				if changed := change(e); changed != e {
					c.table.put(g, f, id, changed)
				}
			}
		}
		g.mu.Unlock()
		g.mu.Lock()
	}
}

// hide keeps every page that a guest holds now from other guests, since the
// table does not know which came from which volume.
func (c *Cache) hide(g *guest) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.private.Store(true)
	g.hiding.Add(1)
	defer g.hiding.Add(-1)
	c.rewriteLocked(g, func(e entry) entry { e.flags |= private; return e })
}

// joinLocked makes a client one of the guest with this RAM. It requires Cache.mu.
func (c *Cache) joinLocked(cl *Client, id virtio.MemoryID) *guest {
	g := c.guests[id]
	if g == nil {
		g = newGuest(id)
		c.guests[id] = g
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.clients = append(g.clients, cl)
	cl.guest.Store(g)
	return g
}

// leaveLocked takes a client from its guest, and reports whether it was the
// last. It requires Cache.mu.
func (c *Cache) leaveLocked(cl *Client, g *guest) (last bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	cl.guest.Store(nil)
	g.clients = slices.DeleteFunc(g.clients, func(other *Client) bool { return other == cl })
	if g.pickMemory(nil); len(g.clients) > 0 {
		return false
	}
	delete(c.guests, g.id)
	if g.agent != nil {
		g.agent.endLocked()
	}
	return true
}

// forget drops the entries of a guest that has gone.
func (c *Cache) forget(g *guest) {
	g.mu.Lock()
	c.rewriteLocked(g, func(entry) entry { return entry{} })
	g.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.guests) == 0 {
		c.table.release()
	}
}

// readPage copies a page of the guest, and reports whether it was there.
func (g *guest) readPage(f Frame, page []byte) bool {
	memory := g.memory.Load()
	for memory != nil && !memory.Acquire() { // its successor was stored before its release
		memory = g.memory.Load()
	}
	if memory == nil {
		return false
	}
	defer memory.Release()
	return f < frameLimit && memory.Peek(page, f.address()) == nil
}
