package space

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// The packs table has a byte for each block of the device: the number of packed
// blocks that lie in it. It is free again with the last of them.
const (
	PacksPerPage = pager.PageWords * 8
	// MinStride is the least room that a packed block takes, so that a count fits.
	MinStride = 32
)

// Prepare holds what Occupy or Vacate needs.
func (s *Space) Prepare(at core.Location) error {
	if at.PBN() < FirstBlock || extentOf(at.PBN()) != extentOf(at.End()-1) {
		return core.Damagef("a block has no valid location")
	}
	_, err := s.pager.Hold(pager.Space, extentOf(at.PBN()).region())
	for b := at.PBN(); at.Packed() && b < at.End(); b++ {
		_, errCount := s.pager.Hold(pager.Packs, uint64(b/PacksPerPage))
		err = core.Worse(err, errCount)
	}
	return err
}

func (s *Space) packCount(b core.PBN) *byte {
	return &s.pager.Edit(pager.Packs, uint64(b/PacksPerPage)).Body()[b%PacksPerPage]
}

// Occupy puts a location to use. A block stored as it is takes the place of the
// hold that Allocate gave; one that is packed must be pinned.
func (s *Space) Occupy(at core.Location) {
	if !at.Packed() {
		if s.use(at.PBN()) && s.Live {
			s.GiveBack(at.PBN())
		}
		return
	}
	for b := at.PBN(); b < at.End(); b++ {
		*s.packCount(b)++
		if s.use(b) && s.pins[b] != 0 {
			s.pins[b] = pinInUse
		}
	}
}

// Vacate frees a location. It is discarded if nothing replaces it.
func (s *Space) Vacate(at core.Location, discarded bool) {
	for b := at.PBN(); b < at.End(); b++ {
		if at.Packed() {
			count := s.packCount(b)
			if *count = max(*count, 1) - 1; *count > 0 {
				s.Stranded += int64(at.Length()) / int64(at.End()-at.PBN())
				continue
			}
		}
		switch {
		case !s.free(b, discarded) || !s.Live:
		case at.Packed() && s.pins[b] != 0:
			s.pins[b] = pinFreed
		default:
			s.deferFree(b)
		}
	}
}

// The blocks of a pack are committed one by one, and the first may be freed
// before the last arrives. A pin keeps their places held through that.
type pin uint8

const (
	pinUnused pin = iota + 1
	pinInUse
	pinFreed
)

// Pin is for a block from Allocate that will hold packed blocks.
func (s *Space) Pin(b core.PBN) { s.pins[b] = pinUnused }

// Unpin follows the last Occupy.
func (s *Space) Unpin(b core.PBN) {
	if s.GiveBack(b); s.pins[b] == pinFreed {
		s.deferFree(b)
	}
	delete(s.pins, b)
}
