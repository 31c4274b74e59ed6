package dedup

import (
	"math/bits"

	"go.uber.org/zap"
)

// returnSpace gives the host the empty extents of the regions that are due, or
// of all regions. It reports whether others are still waiting.
func (p *Pool) returnSpace(all bool) (waiting bool) {
	pace := p.newPacer()
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.space
	for i := 0; i < len(s.regions) && p.failure == nil; i++ {
		if r := &s.regions[i]; !all && s.tick < r.due {
			waiting = waiting || r.trimmed || r.backed&^r.occupied != 0
			continue
		}
		s.regions[i].trimmed = false
		for first, n := s.idleRun(i); n > 0; first, n = s.idleRun(i) {
			if !p.releaseRunLocked(first, n) {
				return false
			}
			p.mu.Unlock()
			running := pace.step()
			p.mu.Lock()
			if !running && !all {
				return false
			}
		}
	}
	return waiting
}

// idleRun returns the first run of a region's extents that take host space
// although none of their blocks is used or held.
func (s *space) idleRun(region int) (first, n extentID) {
	r := s.regions[region]
	for idle := r.backed &^ r.occupied; idle != 0; idle &= idle - 1 {
		e := extentID(region*regionExtents + bits.TrailingZeros64(idle))
		switch {
		case s.isHeld(e):
		case n == 0:
			first, n = e, 1
		case e == first+n:
			n++
		}
	}
	return first, n
}

// releaseRunLocked holds the extents while it waits for the device without
// p.mu, so that no write lands in the range being punched.
func (p *Pool) releaseRunLocked(first, n extentID) bool {
	s := p.space
	for e := first; e < first+n; e++ {
		s.hold(e, fullMask)
	}
	p.releasing = make(chan struct{})
	p.mu.Unlock()
	err := p.device.Release(first.first().offset(), int64(n)*extentBytes)
	p.mu.Lock()
	for e := first; e < first+n; e++ {
		s.unhold(e, fullMask)
		s.setBacked(e, err != nil)
	}
	close(p.releasing)
	p.releasing = nil
	if err != nil {
		p.log.Warn("could not give free space back to the host", zap.Error(err))
	}
	return err == nil
}
