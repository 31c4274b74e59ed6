package cache

import (
	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
)

// Client is one volume's use of the cache, through any number of connections
// in turn. Its methods are safe for concurrent use.
type Client struct {
	cache  *Cache
	volume string

	// Guarded by cache.mu.
	guest    *guest
	memory   *virtio.Memory
	private  bool
	rejected int64
	hints    int64
}

var _ dedup.Cache = (*Client)(nil)

// NewClient returns a client that belongs to no guest until SetMemory.
func (c *Cache) NewClient(volume string) *Client { return &Client{cache: c, volume: volume} }

// SetMemory tells the cache where the volume's guest has its RAM, or with nil
// that it has gone. Clients that map the same RAM are one guest.
func (cl *Client) SetMemory(memory *virtio.Memory) {
	c := cl.cache
	var id virtio.MemoryID
	if memory != nil {
		id = memory.ID()
	}
	// A table can be empty for a moment while it is rebuilt; the guest stays.
	gone := memory == nil
	if gone || id == (virtio.MemoryID{}) || !memory.Acquire() {
		memory = nil
	}

	c.mu.Lock()
	old := cl.memory
	cl.memory = memory
	if cl.guest != nil && (gone || memory != nil && id != cl.guest.id) {
		c.leaveLocked(cl)
	}
	if cl.guest != nil {
		cl.guest.pickMemory(memory)
	} else if memory != nil {
		cl.joinLocked(id)
	}
	c.mu.Unlock()

	if old != nil {
		old.Release()
	}
}

func (cl *Client) joinLocked(id virtio.MemoryID) {
	c := cl.cache
	g := c.guests[id]
	if g == nil {
		g = newGuest(id)
		c.guests[id] = g
	}
	cl.guest, g.clients, g.memory = g, append(g.clients, cl), cl.memory
	if cl.private {
		c.hideLocked(g)
	}
}

// SetPrivate keeps the volume's pages from being lent to other guests, and
// theirs from being lent to it. Pages that were hidden stay so until they are
// read again.
func (cl *Client) SetPrivate(on bool) {
	c := cl.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	was := cl.private
	cl.private = on
	if on && !was && cl.guest != nil {
		c.hideLocked(cl.guest)
	}
}

// Served notes that the guest's page at this address held a block when a read
// or write of it completed. The zero fingerprint says that it is not worth lending.
func (cl *Client) Served(at virtio.GPA, fp dedup.Fingerprint) {
	c := cl.cache
	if at%pageSize != 0 || c.mode == Off {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	g, f := cl.guest, Frame(at/pageSize)
	if g == nil {
		return
	}
	id, e := c.table.find(g, f)
	e.key, e.flags = keyOf(fp), e.flags&^(keyed|private|unsettled|looked)
	if fp != (dedup.Fingerprint{}) {
		e.flags |= keyed
	}
	if cl.private {
		e.flags |= private
	}
	if !e.is(hinted) {
		e.page = g.clock
	}
	c.table.put(g, f, id, e)
}

// Borrow implements dedup.Cache. After a false result, block holds another
// guest's unverified bytes, which must reach no one.
func (cl *Client) Borrow(fp dedup.Fingerprint, block []byte) bool {
	c, k := cl.cache, keyOf(fp)
	var attempts [2 * maxLenders]entryID // shared lenders, and private ones
	for tried := attempts[:0]; len(tried) < len(attempts); {
		c.mu.Lock()
		var id entryID
		if cl.guest != nil {
			id = c.table.lender(k, cl.guest, cl.private, tried)
		}
		if id == 0 {
			c.mu.Unlock()
			return false
		}
		tried = append(tried, id)
		lender, f, file := c.table.groupOf(id).guest, c.table.frameOf(id), c.table.at(id).file
		if lender == cl.guest {
			lender.selfLent = true
		}

		var found dedup.Fingerprint
		if c.readPageUnlock(lender, f, block) {
			found = c.fingerprint(block)
		}
		switch {
		case found == fp:
			c.credit(lender, file)
			return true
		case keyOf(found) != k: // otherwise the entry is right, about another block
			cl.reject(lender, f, k)
		}
	}
	return false
}

func (cl *Client) reject(lender *guest, f Frame, k key) {
	c := cl.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	cl.rejected++
	c.rejected++
	if id, e := c.table.find(lender, f); e.is(keyed) && e.key == k {
		e.flags &^= keyed
		c.table.put(lender, f, id, e)
	}
}

// ClientStats describe a client since it was made.
type ClientStats struct {
	Agent    bool  // its guest has an agent now
	Rejected int64 // its borrows that failed their check
	Hints    int64 // pages that its guests' agents reported
}

// Stats returns the client's current figures.
func (cl *Client) Stats() ClientStats {
	cl.cache.mu.Lock()
	defer cl.cache.mu.Unlock()
	return ClientStats{Agent: cl.guest != nil && cl.guest.agent != nil, Rejected: cl.rejected, Hints: cl.hints}
}
