package backup

import (
	"maps"
	"time"

	"go.uber.org/zap"
)

// A command that cannot reach its store leaves no link behind to show that. So the
// address counts as unreachable until it answers, or for a time in which an alert
// can fire: it may have been a typing error, and never be tried again.
const (
	unreachableFor = time.Hour
	maxUnreachable = 64 // addresses
)

// noteUnreachable begins an outage, unless one is under way.
func (s *Stores) noteUnreachable(address string, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.unreachableLocked()[address] {
		s.past.Outages++
		s.Log.Warn("the store does not answer", zap.String("store", address), zap.Error(cause))
	}
	if _, known := s.failedAt[address]; known || len(s.failedAt) < maxUnreachable {
		s.failedAt[address] = time.Now()
	}
}

// unreachableLocked returns the addresses of the stores whose last request failed.
func (s *Stores) unreachableLocked() map[string]bool {
	maps.DeleteFunc(s.failedAt, func(_ string, at time.Time) bool { return time.Since(at) > unreachableFor })
	addresses := map[string]bool{}
	for address := range s.failedAt {
		addresses[address] = true
	}
	for _, l := range s.links {
		if l.trouble.Load() != nil {
			addresses[l.access.String()] = true
		}
	}
	return addresses
}

// NoteFailedPush logs and counts a backup that was asked for and not made.
func (s *Stores) NoteFailedPush(volume string, cause error) {
	s.Log.Warn("a push has failed", zap.String("volume", volume), zap.Error(cause))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.past.FailedPushes++
}
