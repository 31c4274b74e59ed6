package cache

import (
	"sync/atomic"

	"vhost-dedup/dedup"
	"vhost-dedup/virtio"
)

// Client is one volume's use of the cache, through any number of connections
// in turn. Its methods are safe for concurrent use.
type Client struct {
	cache  *Cache
	volume string

	memory   *virtio.Memory        // requires cache.mu
	guest    atomic.Pointer[guest] // changes likewise
	private  atomic.Bool
	rejected atomic.Int64
	hints    atomic.Int64
}

var _ dedup.BatchCache = (*Client)(nil)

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
	old, was := cl.memory, cl.guest.Load()
	cl.memory = memory
	leaves := was != nil && (gone || memory != nil && id != was.id)
	last, g := leaves && c.leaveLocked(cl, was), cl.guest.Load()
	joins := g == nil && memory != nil
	if joins {
		g = c.joinLocked(cl, id)
	}
	if g != nil {
		g.pickMemory(memory)
	}
	c.mu.Unlock()

	if joins && cl.private.Load() {
		c.hide(g)
	}
	if last {
		c.forget(was)
	}
	if old != nil {
		old.Release()
	}
}

// SetPrivate keeps the volume's pages from being lent to other guests, and
// theirs from being lent to it. Pages that were hidden stay so until they are
// read again.
func (cl *Client) SetPrivate(on bool) {
	was := cl.private.Swap(on)
	if g := cl.guest.Load(); on && !was && g != nil {
		cl.cache.hide(g)
	}
}

// Served notes that the guest's page at this address held a block when a read
// or write of it completed. The zero fingerprint says that it is not worth lending.
func (cl *Client) Served(at virtio.GPA, fp dedup.Fingerprint) {
	c, g, f := cl.cache, cl.guest.Load(), Frame(at/pageSize)
	if at%pageSize != 0 || c.mode == Off || g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.clients) == 0 {
		return
	}
	g.activity.Served++
	id, e := c.table.find(g, f)
	if g.lastServed++; g.lastServed == f && id != 0 {
		c.table.warmAhead(id)
	}
	if g.lastServed = f; g.paused { // the frame may be another file's by now
		e = withoutHint(e)
	}
	e.key, e.flags = keyOf(fp), e.flags&^(keyed|private|unsettled|looked)
	if fp != (dedup.Fingerprint{}) {
		e.flags |= keyed
	}
	if cl.private.Load() {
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
	reader := cl.guest.Load()
	return reader != nil && cl.tryLenders(reader, fp, block, 0)
}

// tryLenders goes through a block's lenders until one has it, except for any that has failed already.
// The reader is nil if it is no guest.
func (cl *Client) tryLenders(reader *guest, fp dedup.Fingerprint, block []byte, failed entryID) bool {
	c := cl.cache
	attempts := [1 + 2*maxLenders]entryID{failed} // that one, shared lenders, and private ones
	for tried := attempts[:1]; len(tried) < len(attempts); {
		l := c.table.lender(keyOf(fp), reader, cl.private.Load(), tried)
		if l.id == 0 {
			break
		}
		var found dedup.Fingerprint
		if l.guest.readPage(l.frame, block) {
			found = c.fingerprint(block)
		}
		if tried = append(tried, l.id); cl.judge(reader, l, fp, found) {
			return true
		}
	}
	return false
}

// judge accounts for an attempt to borrow, and reports whether it succeeded. A page
// that could not be copied has the zero fingerprint.
func (cl *Client) judge(reader *guest, l lender, wanted, found dedup.Fingerprint) bool {
	if l.guest == reader {
		reader.noteSelfLoan(l.hinted, found == wanted)
	}
	switch k := keyOf(wanted); {
	case found == wanted && l.hinted:
		cl.cache.credit(l)
	case keyOf(found) != k: // otherwise the entry is right, if perhaps about another block
		cl.reject(l, k)
	}
	return found == wanted
}

func (cl *Client) reject(l lender, k key) {
	c := cl.cache
	cl.rejected.Add(1)
	c.rejected.Add(1)
	l.guest.mu.Lock()
	defer l.guest.mu.Unlock()
	if id, e := c.table.find(l.guest, l.frame); e.is(keyed) && e.key == k {
		e.flags &^= keyed
		c.table.put(l.guest, l.frame, id, e)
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
	s := ClientStats{Rejected: cl.rejected.Load(), Hints: cl.hints.Load()}
	if g := cl.guest.Load(); g != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		s.Agent = g.agent != nil
	}
	return s
}
