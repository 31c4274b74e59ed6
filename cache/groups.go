package cache

import (
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"vhost-dedup/internal/base/offheap"
)

// entryID is a group number times groupFrames, plus the frame's place in the
// group. Zero means none: the first group is never used.
type entryID uint32

// Entries are allocated for groupFrames adjacent frames at a time. Guests fill
// their page caches from runs of free memory, so groups are mostly full.
const (
	groupFrames = 64
	maxGroups   = math.MaxUint32 / groupFrames // 16 TiB of guest RAM in all
	slabGroups  = 1024

	// groupBytes includes a group's cost in its guest's map, at typical load.
	groupBytes = int64(groupFrames*unsafe.Sizeof(entry{})+unsafe.Sizeof(group{})) + 28
)

type groupID uint32

func (g groupID) entry(f Frame) entryID { return entryID(g)*groupFrames + entryID(f%groupFrames) }

// A group belongs to its guest. While one of its pages has an offer, guest and
// first stay as they are, so the lock of that offer's shard will do to read them.
type group struct {
	guest *guest
	first Frame
	used  int
}

type slab struct {
	entries []entry // outside the Go heap
	groups  [slabGroups]group
}

// groupStore hands out groups, which never move.
type groupStore struct {
	slabs atomic.Pointer[[]*slab]

	mu   sync.Mutex // comes after all others
	made groupID    // the highest
	free []groupID
}

func (s *groupStore) slabOf(id entryID) *slab { return (*s.slabs.Load())[id/groupFrames/slabGroups] }
func (s *groupStore) of(id entryID) *group    { return &s.slabOf(id).groups[id/groupFrames%slabGroups] }
func (s *groupStore) at(id entryID) *entry {
	return &s.slabOf(id).entries[id%(slabGroups*groupFrames)]
}

// take returns a group of zero entries, or zero if there is no memory for it.
func (s *groupStore) take() groupID {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := len(s.free); n > 0 {
		number := s.free[n-1]
		s.free = s.free[:n-1]
		return number
	}
	if s.made+1 == maxGroups {
		return 0
	}
	if slabs := s.all(); int(s.made+1)/slabGroups == len(slabs) {
		entries, err := offheap.Make[entry](slabGroups * groupFrames)
		if err != nil {
			return 0
		}
		slabs = append(slabs, &slab{entries: entries})
		s.slabs.Store(&slabs)
	}
	s.made++
	return s.made
}

func (s *groupStore) all() []*slab {
	if slabs := s.slabs.Load(); slabs != nil {
		return *slabs
	}
	return nil
}

func (s *groupStore) put(number groupID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free = append(s.free, number)
}

func (s *groupStore) bytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.made) * groupBytes
}

// release gives all memory back and reports true, unless a group is in use.
func (s *groupStore) release() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.free) < int(s.made) {
		return false
	}
	for _, slab := range s.all() {
		offheap.Free(slab.entries)
	}
	s.slabs.Store(nil)
	s.made, s.free = 0, nil
	return true
}
