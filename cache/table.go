package cache

import (
	"encoding/binary"

	"vhost-dedup/dedup"
)

// key is the start of a fingerprint. It only finds candidates.
type key uint32

func keyOf(fp dedup.Fingerprint) key { return key(binary.LittleEndian.Uint32(fp[:])) }

type entryFlags uint8

const (
	keyed     entryFlags = 1 << iota // key says what the page held when last seen
	hinted                           // the agent says that it is in the page cache
	private                          // only its own guest may borrow it
	unsettled                        // hinted, but its data may not have arrived
	looked                           // unsettled, and fingerprinted once
	scanMark                         // equals guest.scanMark if the last scan saw it
)

// entry is what is known of one frame: 16 bytes, with no pointers.
type entry struct {
	key   key
	flags entryFlags
	file  packedFile
	// page is the offset in the file if hinted, else guest.clock when it was served.
	page uint32
}

func (e *entry) is(flags entryFlags) bool { return e.flags&flags != 0 }

// table leads from each guest's frames to their entries, and from keys to the
// frames that may be lent. A guest's lock guards the first, and the second is in
// shards with locks of their own, which come after it. So guests rarely meet.
type table struct {
	shards    [shardCount]shard
	groups    groupStore
	needsHint bool
}

// size returns the offers that the table has, and the memory that it takes.
func (t *table) size() (offers, bytes int64) {
	for i := range t.shards {
		s := &t.shards[i]
		s.mu.Lock()
		offers, bytes = offers+int64(s.count), bytes+int64(len(s.slots)*offerSize)
		s.mu.Unlock()
	}
	return offers, bytes + t.groups.bytes()
}

// release frees all memory if the table is empty. No guest may be adding to it.
func (t *table) release() {
	if t.groups.release() {
		for i := range t.shards {
			t.shards[i].free()
		}
	}
}

// find returns a frame's entry and its ID. An untracked frame has zero flags,
// and may have no ID. It requires g.mu, as does put.
func (t *table) find(g *guest, f Frame) (entryID, entry) {
	number, ok := g.groups[f-f%groupFrames]
	if !ok {
		return 0, entry{}
	}
	id := number.entry(f)
	return id, *t.groups.at(id)
}

func (t *table) lendable(e entry) bool { return e.is(keyed) && (e.is(hinted) || !t.needsHint) }

// put replaces the entry that find returned for a frame, and keeps the offers
// in step. An entry that is neither keyed nor hinted is dropped. So is a new
// one if there is no memory for it.
func (t *table) put(g *guest, f Frame, id entryID, e entry) {
	if !e.is(keyed | hinted) {
		e = entry{}
	}
	if id == 0 {
		if e.flags == 0 {
			return
		}
		if id = t.addGroup(g, f); id == 0 {
			return
		}
	}
	stored := t.groups.at(id)
	old := *stored
	*stored = e
	if t.lendable(old) && (!t.lendable(e) || old.key != e.key || old.is(private) != e.is(private)) {
		t.withdraw(g, id, old)
	}
	if t.lendable(e) {
		t.offer(g, id, e)
	}

	switch group := t.groups.of(id); {
	case old.flags == 0 && e.flags != 0:
		g.tracked++
		group.used++
	case old.flags != 0 && e.flags == 0:
		g.tracked--
		if group.used--; group.used == 0 {
			delete(g.groups, group.first)
			group.guest = nil
			t.groups.put(groupID(id / groupFrames))
		}
	}
}

func (t *table) addGroup(g *guest, f Frame) entryID {
	number, first := t.groups.take(), f-f%groupFrames
	if number == 0 {
		return 0
	}
	g.groups[first], *t.groups.of(number.entry(f)) = number, group{guest: g, first: first}
	return number.entry(f)
}
