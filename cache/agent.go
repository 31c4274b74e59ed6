package cache

import (
	"bytes"
	"errors"
	"slices"
	"time"
)

// Errors of Claim.
var (
	ErrNoGuest     = errors.New("no attached guest shows the proof")
	ErrHintsUnused = errors.New("the daemon's cache mode takes no hints")
)

// MaxExtentPages is the most pages of one Extent that count.
const MaxExtentPages = 512

// Extent is adjacent pages of a file that lie in adjacent frames.
type Extent struct {
	File  FileID
	Page  uint64 // offset in the file, in pages of 4 KiB
	Frame Frame
	Pages uint32
}

// Agent applies the hints of one guest. Its methods are safe for concurrent
// use, and do nothing before Start or after its end.
type Agent struct {
	cache *Cache
	guest *guest
	done  chan struct{}
	began time.Time

	// Guarded by guest.mu.
	ended bool
	delayedHasher
}

// Claim returns an agent for the one guest whose page at frame begins with
// proof. It changes nothing until Start.
func (c *Cache) Claim(frame Frame, proof []byte) (*Agent, error) {
	if c.mode != Auto && c.mode != Hints {
		return nil, ErrHintsUnused
	}
	guests := slices.DeleteFunc(c.allGuests(), func(g *guest) bool { return !g.shows(frame, proof) })
	if len(guests) != 1 {
		return nil, ErrNoGuest
	}
	return &Agent{cache: c, guest: guests[0], done: make(chan struct{}), began: time.Now()}, nil
}

func (g *guest) shows(frame Frame, proof []byte) bool {
	if len(proof) == 0 || len(proof) > pageSize {
		return false
	}
	found := make([]byte, len(proof))
	return g.readPage(frame, found) && bytes.Equal(found, proof)
}

// Shows reports whether the guest's page at frame begins with proof.
func (a *Agent) Shows(frame Frame, proof []byte) bool { return a.guest.shows(frame, proof) }

// Start makes this the guest's agent, and ends an earlier one.
func (a *Agent) Start() {
	c, g := a.cache, a.guest
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	if a.ended || g.agent == a {
		return
	}
	if len(g.clients) == 0 {
		a.endLocked()
		return
	}
	earlier := g.agent
	if earlier != nil {
		earlier.endLocked()
	}
	g.agent, g.paused = a, false
	for _, r := range g.files.records {
		r.asked = false
	}
	if earlier != nil {
		c.rewriteLocked(g, withoutHint)
	}
}

// Done is closed when the guest has gone or has another agent, and by Close.
func (a *Agent) Done() <-chan struct{} { return a.done }

// Close ends the agent and forgets its hints.
func (a *Agent) Close() {
	c := a.cache
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	// It stays the guest's agent meanwhile, so that a successor takes over.
	if a.activeLocked() {
		c.rewriteLocked(a.guest, func(e entry) entry {
			if a.ended {
				return e
			}
			return withoutHint(e)
		})
	}
	a.endLocked()
}

// Volumes returns the names of the guest's volumes.
func (a *Agent) Volumes() []string {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	return a.guest.volumesLocked()
}

func (a *Agent) activeLocked() bool { return a.guest.agent == a }

func (a *Agent) endLocked() {
	if a.activeLocked() {
		a.guest.agent = nil
	}
	if !a.ended {
		a.ended = true
		a.stopSettlingLocked()
		close(a.done)
	}
}

// withoutHint leaves what inference would know.
func withoutHint(e entry) entry {
	if !e.is(hinted) {
		return e
	}
	return entry{key: e.key, flags: e.flags & (keyed | private)}
}

// acceptLocked counts an extent and returns how many of its pages to apply.
func (a *Agent) acceptLocked(x Extent) Frame {
	if !a.activeLocked() || x.Frame >= frameLimit-MaxExtentPages {
		return 0
	}
	pages := min(x.Pages, MaxExtentPages)
	a.cache.hints.Add(int64(pages))
	for _, cl := range a.guest.clients {
		cl.hints.Add(int64(pages))
	}
	return Frame(pages)
}

// staleAfter is the age, in seconds, at which I/O into a frame no longer
// explains a hint about it.
const staleAfter = 2

// Added notes that pages have entered the guest's page cache. The I/O that
// fills them may come before or after, or go to a disk that is not ours.
func (a *Agent) Added(x Extent) {
	g := a.guest
	now := uint32(time.Since(a.began)/time.Second) + staleAfter + 1
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	pages := a.acceptLocked(x)
	if pages == 0 {
		return
	}
	g.clock = now
	a.hintLocked(x, pages, func(before entry, page uint32) bool {
		if before.is(hinted) {
			return before.is(keyed) && before.file == g.files.pack(x.File) && before.page == page
		}
		return before.is(keyed) && now-before.page <= staleAfter
	})
}

// hintLocked marks pages as cached. Those whose key is not known to be
// current are left to the delayedHasher.
func (a *Agent) hintLocked(x Extent, pages Frame, current func(before entry, page uint32) bool) {
	c, g := a.cache, a.guest
	file, memory := g.files.pack(x.File), g.memory.Load()
	for i := range pages {
		f, page := x.Frame+i, uint32(x.Page)+uint32(i)
		if memory == nil || !memory.Contains(f.address(), pageSize) {
			continue
		}
		id, e := c.table.find(g, f)
		if !current(e, page) {
			e.flags = e.flags&^looked | unsettled
			a.settleSoonLocked(f)
		}
		if x.File != (FileID{}) || !e.is(hinted) {
			e.file, e.page = file, page
		}
		e.flags = e.flags&^scanMark | hinted | g.scanMark
		c.table.put(g, f, id, e)
	}
}

// Resident notes that a scan found pages in the guest's page cache, with their
// data. It reads and fingerprints each.
func (a *Agent) Resident(x Extent) {
	c := a.cache
	var page [pageSize]byte
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	pages := a.acceptLocked(x)
	a.hintLocked(x, pages, func(entry, uint32) bool { return true })
	for i := range pages {
		if id, e := c.table.find(a.guest, x.Frame+i); e.is(hinted) && a.activeLocked() {
			e.flags |= unsettled
			c.table.put(a.guest, x.Frame+i, id, e)
			a.lookLocked(x.Frame+i, page[:], true)
		}
	}
}

// Removed notes that frames have left the guest's page cache.
func (a *Agent) Removed(x Extent) {
	c := a.cache
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	for i := range a.acceptLocked(x) {
		id, _ := c.table.find(a.guest, x.Frame+i)
		c.table.put(a.guest, x.Frame+i, id, entry{})
	}
}

// BeginScan announces that the agent will report every page in the page cache.
func (a *Agent) BeginScan() {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	if a.activeLocked() {
		a.guest.scanMark ^= scanMark
	}
}

// EndScan forgets the hinted pages that were not reported since BeginScan:
// they have moved, or the event of their removal was lost.
func (a *Agent) EndScan() {
	c, g := a.cache, a.guest
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	c.rewriteLocked(g, func(e entry) entry {
		if a.activeLocked() && e.is(hinted) && e.flags&scanMark != g.scanMark {
			return entry{}
		}
		return e
	})
}
