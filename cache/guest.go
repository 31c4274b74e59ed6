package cache

import (
	"math/rand/v2"
	"slices"

	"vhost-dedup/virtio"
)

// guest is one VM: all the clients that map the same RAM. It requires Cache.mu.
type guest struct {
	id      virtio.MemoryID
	clients []*Client
	memory  *virtio.Memory // a client's; nil while none has a table
	groups  map[Frame]groupID
	agent   *Agent
	files   fileBook

	// private is set once the guest has had a private volume. A page of unknown
	// origin may then be that volume's.
	private bool
	hiding  int // calls that are marking its pages private
	salt    key

	selfLent bool // it has borrowed one of its own pages since its agent last asked
	scanMark entryFlags
	clock    uint32 // seconds, as of the last hint
}

func newGuest(id virtio.MemoryID) *guest {
	return &guest{id: id, groups: map[Frame]groupID{}, salt: key(rand.Uint32() | 1)} //nolint:gosec // only spreads buckets
}

func (g *guest) volumes() []string {
	names := make([]string, len(g.clients))
	for i, cl := range g.clients {
		names[i] = cl.volume
	}
	slices.Sort(names)
	return names
}

// pickMemory chooses a client's table to lend from, preferring latest.
func (g *guest) pickMemory(latest *virtio.Memory) {
	g.memory = latest
	for _, cl := range g.clients {
		if g.memory == nil {
			g.memory = cl.memory
		}
	}
}

// rewriteLocked passes each of a guest's entries through change. It lets go of
// c.mu after each group, so that a large guest does not stall the others.
func (c *Cache) rewriteLocked(g *guest, change func(entry) entry) {
	for first := range g.groups {
		for f := first; f < first+groupFrames; f++ {
			if id, e := c.table.find(g, f); e.flags != 0 {
				if changed := change(e); changed != e {
					c.table.put(g, f, id, changed)
				}
			}
		}
		c.mu.Unlock()
		c.mu.Lock()
	}
}

// hideLocked keeps every page that a guest holds now from other guests, since
// the table does not know which came from which volume.
func (c *Cache) hideLocked(g *guest) {
	g.private = true
	g.hiding++
	c.rewriteLocked(g, func(e entry) entry { e.flags |= private; return e })
	g.hiding--
}

// leaveLocked takes a client from its guest, and forgets the guest with its last one.
func (c *Cache) leaveLocked(cl *Client) {
	g := cl.guest
	cl.guest = nil
	g.clients = slices.DeleteFunc(g.clients, func(other *Client) bool { return other == cl })
	g.pickMemory(nil)
	if len(g.clients) > 0 {
		return
	}
	delete(c.guests, g.id)
	if g.agent != nil {
		g.agent.endLocked()
	}
	c.rewriteLocked(g, func(entry) entry { return entry{} })
	if len(c.guests) == 0 && c.table.tracked == 0 {
		c.table.reset()
	}
}

// readPageUnlock copies a page of a guest, and reports whether it was there.
// It is called with c.mu held and returns with it released.
func (c *Cache) readPageUnlock(g *guest, f Frame, page []byte) bool {
	memory := g.memory
	held := memory != nil && f < frameLimit && memory.Acquire()
	c.mu.Unlock()
	if !held {
		return false
	}
	err := memory.Peek(page, f.address())
	memory.Release()
	return err == nil
}
