package ioqueue

import (
	"sync/atomic"

	"vhost-dedup/internal/base/lock"
)

// sharedReads lets concurrent misses on one block, from any queues, share one disk
// read. It has an entry for each slot being read, so the buffers bound it.
type sharedReads struct {
	mu      lock.Mutex
	leaders slotSet
	ended   atomic.Uint64
}

// join makes each slot follow a read under way or lead a new one. It returns
// the slots that must be read, and whether any read has ended since the
// caller saw that count. Followers come back as completions.
func (f *sharedReads) join(slots []*slot, ended uint64) (toRead []*slot, missedEnd bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	toRead = slots[:0]
	for _, s := range slots {
		if f.leaders.lead(s) {
			toRead = append(toRead, s)
		}
	}
	return toRead, f.ended.Load() != ended
}

// end hands the verified content of slots to their followers.
func (f *sharedReads) end(slots []*slot) {
	if len(slots) == 0 {
		return
	}
	f.mu.Lock()
	f.ended.Add(1)
	for _, s := range slots {
		f.leaders.remove(s)
	}
	f.mu.Unlock()
	for _, s := range slots {
		s.releaseFollowers(toDeliverShared)
	}
}

// abort sends a slot's followers off to read for themselves.
func (f *sharedReads) abort(s *slot) {
	f.mu.Lock()
	f.leaders.remove(s)
	f.mu.Unlock()
	s.releaseFollowers(toLookUp)
}

func (s *slot) releaseFollowers(next step) {
	for s.followers != nil {
		follower := s.followers
		if s.followers = follower.link; next == toDeliverShared {
			copy(follower.Data, s.Data)
		}
		follower.unshared = true
		follower.send(next)
	}
}
