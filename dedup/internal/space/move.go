package space

import (
	"math/bits"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// The data can be copied to another device while it is in use, each extent to the
// same offset.
//
// Invariant: a block is put to use only after it is written, and that marks its
// extent as uncopied. The mark is cleared before the extent is read. So once no
// write is under way and no mark is left, the copy has every block in use.

// BeginCopy marks all that is in use as uncopied, and returns the block after it.
func (s *Space) BeginCopy() (end core.PBN) {
	for i := range s.regions {
		r := &s.regions[i]
		if r.uncopied, r.copied = r.occupied, 0; r.occupied != 0 {
			end = extentID(i*regionExtents + bits.Len64(r.occupied)).first()
		}
	}
	return end
}

// Uncopied counts those extents.
func (s *Space) Uncopied() (n int64) {
	for _, r := range s.regions {
		n += int64(bits.OnesCount64(r.uncopied & r.occupied))
	}
	return n
}

// TakeUncopied returns the first block of the next such extent from a block on,
// or zero. The caller must copy it.
func (s *Space) TakeUncopied(from core.PBN) core.PBN {
	for e := extentOf(from); e.region() < uint64(len(s.regions)); e += regionExtents - e%regionExtents {
		r := &s.regions[e.region()]
		if left := r.uncopied & r.occupied &^ (e.bit() - 1); left != 0 {
			e += extentID(bits.TrailingZeros64(left)) - e%regionExtents
			r.uncopied, r.copied = r.uncopied&^e.bit(), r.copied|e.bit()
			return e.first()
		}
	}
	return 0
}

// Copied reports whether the copy has a block that is in use.
func (s *Space) Copied(b core.PBN) bool {
	return core.Element(s.regions, extentOf(b).region()).uncopied&extentOf(b).bit() == 0
}

// InUse reports whether a block is.
func (s *Space) InUse(b core.PBN) (bool, error) {
	p, err := s.pager.Get(pager.Space, extentOf(b).region())
	return err == nil && core.Bitset(p.Body()).Has(uint64(b%RegionBlocks)), err
}

// Pause keeps new writes to the device from beginning, or lets them again.
// Meanwhile Allocate answers ErrHeld.
func (s *Space) Pause(on bool) { s.paused = on }

// Quiet reports whether no write to the device is under way or waits to be
// committed. The place of any such is held, and neither in a cursor nor a deferred free.
func (s *Space) Quiet() bool {
	idle := s.deferredBlocks
	for c := range s.cursors {
		idle += c.blocks.count()
	}
	return s.heldBlocks == idle
}

// Switch has exchange put the copy in the device's place, and then takes the
// space to be the copy's. Its capacity is as for New.
func (h *Host) Switch(capacity int64, exchange func() error) error {
	h.growMu.Lock()
	defer h.growMu.Unlock()
	if err := exchange(); err != nil {
		return err
	}
	s := h.space
	h.lock.Lock()
	// Their blocks may lie where the copy has no space.
	for c := range s.cursors {
		s.Retire(c)
	}
	s.setCapacity(capacity)
	s.tails, s.backed = nil, 0
	for i := range s.regions {
		r := s.change(uint64(i))
		r.backed = r.copied
		s.backed += int64(bits.OnesCount64(r.backed))
	}
	h.lock.Unlock()
	_ = h.Measure() // the write that needs room reports a failure
	return nil
}
