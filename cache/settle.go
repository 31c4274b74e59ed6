package cache

import (
	"bytes"
	"time"
)

// A page enters a guest's page cache before its data arrives. If the daemon
// serves that data it learns the content for free. For any other page it must
// look, and it cannot know when the data is there, so it looks twice: soon, and
// again when even a slow disk has answered.
const (
	settleTick    = 50 * time.Millisecond
	lastLookTicks = 20
)

// groupSet holds groups of frames by their first. A guest's RAM bounds it.
type groupSet map[Frame]struct{}

// delayedHasher schedules an agent's looks. Each has two generations, so that a page
// waits between one and two periods. It requires the guest's lock.
type delayedHasher struct {
	timer       *time.Timer // nil while nothing waits
	ticks       int
	first, last [2]groupSet
}

func (s *groupSet) add(f Frame) {
	if *s == nil {
		*s = groupSet{}
	}
	(*s)[f-f%groupFrames] = struct{}{}
}

// advance ages both generations and returns the one that is due.
func advance(generations *[2]groupSet) groupSet {
	due := generations[1]
	generations[0], generations[1] = nil, generations[0]
	return due
}

func (a *Agent) settleSoonLocked(f Frame) {
	a.first[0].add(f)
	if a.timer == nil {
		a.timer = time.AfterFunc(settleTick, a.settle)
	}
}

func (a *Agent) stopSettlingLocked() {
	if a.timer != nil {
		a.timer.Stop()
	}
	a.delayedHasher = delayedHasher{}
}

func (a *Agent) settle() {
	var page [pageSize]byte
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	a.lookAtLocked(advance(&a.first), page[:], false)
	if a.ticks++; a.ticks%lastLookTicks == 0 {
		a.lookAtLocked(advance(&a.last), page[:], true)
	}
	if a.ended || len(a.first[0])+len(a.first[1])+len(a.last[0])+len(a.last[1]) == 0 {
		a.timer = nil
	} else {
		a.timer.Reset(settleTick)
	}
}

func (a *Agent) lookAtLocked(groups groupSet, page []byte, last bool) {
	for first := range groups {
		for f := first; f < first+groupFrames && a.activeLocked(); f++ {
			if _, e := a.cache.table.find(a.guest, f); e.is(unsettled) && (e.is(looked) || !last) {
				if a.lookLocked(f, page, last); !last {
					a.last[0].add(f)
				}
			}
		}
	}
}

var zeroPage [pageSize]byte

// lookLocked keys an unsettled page by what it holds now. It releases the guest's lock meanwhile.
func (a *Agent) lookLocked(f Frame, page []byte, last bool) {
	c, g := a.cache, a.guest
	var k key
	g.mu.Unlock()
	useful := g.readPage(f, page) && !bytes.Equal(page, zeroPage[:])
	if useful {
		k = keyOf(c.fingerprint(page))
	}
	g.mu.Lock()

	id, e := c.table.find(g, f)
	if !e.is(unsettled) { // served or removed meanwhile
		return
	}
	if !useful || !e.is(keyed) || e.key != k {
		e.key, e.flags = k, e.flags&^(keyed|private)
		if useful {
			e.flags |= keyed
		}
		if g.private.Load() {
			e.flags |= private
		}
	}
	if e.flags |= looked; last {
		e.flags &^= unsettled | looked
	}
	c.table.put(g, f, id, e)
}
