package cache

import (
	"encoding/binary"
	"math"
	"unsafe"

	"vhost-dedup/dedup"
)

// key is the start of a fingerprint. It only finds candidates.
type key uint32

func keyOf(fp dedup.Fingerprint) key { return key(binary.LittleEndian.Uint32(fp[:])) }

type entryFlags uint8

const (
	keyed     entryFlags = 1 << iota // key says what the page held when last seen
	hinted                           // the agent says that it is in the page cache
	linked                           // it is in a bucket, so it can be lent
	private                          // only its own guest may borrow it
	unsettled                        // hinted, but its data may not have arrived
	looked                           // unsettled, and fingerprinted once
	scanMark                         // equals guest.scanMark if the last scan saw it
)

// entry is what is known of one frame: 20 bytes, with no pointers. The entries
// of a guest are indexed by frame and chained by key, so one structure serves
// as both the table and its reverse.
type entry struct {
	key   key
	next  entryID // in its bucket
	flags entryFlags
	file  packedFile
	// page is the offset in the file if hinted, else guest.clock when it was served.
	page uint32
}

func (e *entry) is(flags entryFlags) bool { return e.flags&flags != 0 }

// entryID is a group number times groupFrames, plus the frame's place in the
// group. Zero means none: the first group is never used.
type entryID uint32

// Entries are allocated for groupFrames adjacent frames at a time. Guests fill
// their page caches from runs of free memory, so groups are mostly full.
const (
	groupFrames = 64
	maxGroups   = math.MaxUint32 / groupFrames // 16 TiB of guest RAM in all

	// groupOverhead is a group's cost in its guest's map, at typical load.
	groupOverhead = int64(unsafe.Sizeof(group{})) + 28
)

type groupID uint32

func (g groupID) entry(f Frame) entryID { return entryID(g)*groupFrames + entryID(f%groupFrames) }

type group struct {
	guest *guest
	first Frame
	used  int
}

// table tracks the frames of all guests. It requires Cache.mu.
type table struct {
	needsHint  bool
	entries    slabs[entry]
	groups     []group
	freeGroups []groupID
	buckets    buckets
	tracked    int64
	linked     int64
}

func (t *table) bytes() int64 {
	return t.entries.bytes() + t.buckets.heads.bytes() + int64(len(t.groups))*groupOverhead
}

// reset frees all memory. The table must be empty.
func (t *table) reset() {
	t.entries.free()
	t.buckets.heads.free()
	*t = table{needsHint: t.needsHint}
}

func (t *table) at(id entryID) *entry      { return t.entries.at(uint32(id)) }
func (t *table) groupOf(id entryID) *group { return &t.groups[id/groupFrames] }
func (t *table) frameOf(id entryID) Frame  { return t.groupOf(id).first + Frame(id%groupFrames) }

// find returns a frame's entry and its ID. An untracked frame has zero flags,
// and may have no ID.
func (t *table) find(g *guest, f Frame) (entryID, entry) {
	number, ok := g.groups[f-f%groupFrames]
	if !ok {
		return 0, entry{}
	}
	id := number.entry(f)
	return id, *t.at(id)
}

// put replaces the entry that find returned for a frame, and keeps the buckets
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
	old := t.at(id)
	lendable := e.is(keyed) && (e.is(hinted) || !t.needsHint)
	if old.is(linked) && (!lendable || old.key != e.key || old.is(private) != e.is(private)) {
		t.unlink(id)
	}
	e.flags, e.next = e.flags&^linked|old.flags&linked, old.next
	wasTracked := old.flags != 0
	*old = e
	if lendable && !e.is(linked) {
		t.link(id)
	}

	group := t.groupOf(id)
	if !wasTracked && e.flags != 0 {
		t.tracked++
		group.used++
	} else if wasTracked && e.flags == 0 {
		t.tracked--
		if group.used--; group.used == 0 {
			delete(g.groups, group.first)
			group.guest = nil
			t.freeGroups = append(t.freeGroups, groupID(id/groupFrames))
		}
	}
}

func (t *table) addGroup(g *guest, f Frame) entryID {
	for len(t.freeGroups) == 0 {
		if len(t.groups) == maxGroups || !t.entries.extend(groupFrames) {
			return 0
		}
		if t.groups = append(t.groups, group{}); len(t.groups) > 1 {
			t.freeGroups = append(t.freeGroups, groupID(len(t.groups)-1))
		}
	}
	number := t.freeGroups[len(t.freeGroups)-1]
	t.freeGroups = t.freeGroups[:len(t.freeGroups)-1]
	t.groups[number] = group{guest: g, first: f - f%groupFrames}
	g.groups[f-f%groupFrames] = number
	return number.entry(f)
}
