// Package space knows which blocks of the data device are in use, and chooses
// where new ones go.
//
// A [Space] requires the ledger's lock, and does no I/O. Its [Host] takes space
// from the host and gives it back, without that lock.
package space

import (
	"bytes"
	"iter"
	"math/bits"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// region sums up a page of the space table, so that a search need not read it.
type region struct {
	occupied uint64 // extents with a block in use
	backed   uint64 // extents that take space on the host; only advice
	used     uint32 // blocks in use
	uncopied uint64 // extents with a block that a move has yet to copy
	copied   uint64 // extents that it has written to
	due      uint32 // the tick from which its empty extents may go back to the host
	trimmed  bool   // a discard has set due, and writes no longer put it off
}

// RegionStateSize is what the superblock keeps of a region: its first three fields.
const RegionStateSize = 20

// Space is the map of the data device.
type Space struct {
	// Live is false in recovery, which holds nothing back.
	Live bool
	// Stranded counts the bytes freed in blocks that stayed in use, for its owner to reset.
	Stranded int64
	// Expected blocks are about to be written in order. Growing by that many at once lets the host keep them together.
	Expected int64

	pager            *pager.Pager
	regions          []region
	candidates       candidates
	saved            []byte // see State
	used             int64
	backed, occupied int64 // extents
	tick             uint32

	limit      extentID // first extent beyond the device
	grows      bool     // the data file is extended on demand
	paused     bool     // see Pause
	hostBlocks int64    // what the host has given and can give, when last measured
	hostRoom   int64    // blocks that its filesystem had free then

	pins map[core.PBN]pin
	holds
	allocator
}

// New returns the space of a checkpoint, on a device of this many bytes or,
// with zero, in a file that grows.
func New(p *pager.Pager, state []byte, capacity int64) *Space {
	s := &Space{pager: p, pins: map[core.PBN]pin{}}
	s.cursors = map[*Cursor]struct{}{}
	s.setCapacity(capacity)
	for r := range decode(state) {
		// The data may have moved to a smaller device.
		r.backed &= s.withinLimit(len(s.regions))
		*s.change(uint64(len(s.regions))) = r
		s.occupied += int64(bits.OnesCount64(r.occupied))
		s.used += int64(r.used)
		s.backed += int64(bits.OnesCount64(r.backed))
	}
	return s
}

func (s *Space) setCapacity(bytes int64) {
	if s.limit, s.grows = MaxRegions*regionExtents, bytes == 0; !s.grows {
		s.limit = min(s.limit, extentID(bytes/ExtentBytes))
	}
}

// withinLimit returns the extents of a region that the device has.
func (s *Space) withinLimit(region int) uint64 {
	first := extentID(region) * regionExtents
	return 1<<(s.limit-min(first, s.limit)) - 1
}

func decode(state []byte) iter.Seq[region] {
	return func(yield func(region) bool) {
		for ; len(state) > 0; state = state[RegionStateSize:] {
			if !yield(region{occupied: core.LE.Uint64(state), backed: core.LE.Uint64(state[8:]), used: core.LE.Uint32(state[16:])}) {
				return
			}
		}
	}
}

// UsedByRegion returns the blocks in use in each region of a state.
func UsedByRegion(state []byte) (used []uint16) {
	for r := range decode(state) {
		used = append(used, uint16(r.used))
	}
	return used
}

// End returns the block after the last extent of a state that is in use.
func End(state []byte) (end core.PBN) {
	var first extentID
	for r := range decode(state) {
		if r.occupied != 0 {
			end = (first + extentID(bits.Len64(r.occupied))).first()
		}
		first += regionExtents
	}
	return end
}

// State is what the superblock keeps. It is valid until the next call.
func (s *Space) State() []byte {
	s.saved = append(s.saved, make([]byte, len(s.regions)*RegionStateSize-len(s.saved))...)
	for i := range s.candidates.between(0, uint64(len(s.regions)), unsaved) {
		r, b := &s.regions[i], s.saved[i*RegionStateSize:]
		core.LE.PutUint64(b, r.occupied)
		core.LE.PutUint64(b[8:], r.backed)
		core.LE.PutUint32(b[16:], r.used)
		s.candidates.remove(i, unsaved)
	}
	return s.saved
}

// Used counts the blocks in use.
func (s *Space) Used() int64 { return s.used }

// Regions counts the regions that have ever been used.
func (s *Space) Regions() int { return len(s.regions) }

// Capacity is how many blocks may be in use. It leaves a few free, since an
// overwrite needs its new block before it frees the old one.
func (s *Space) Capacity() int64 {
	blocks := min(int64(s.limit-1)*ExtentBlocks, s.hostBlocks)
	return blocks - min(ExtentBlocks, blocks/64)
}

// HostHasRoom reports whether some blocks can be written even if each needs new space,
// as in a sparse file or on a copy-on-write filesystem.
func (s *Space) HostHasRoom(blocks int64) bool { return s.hostRoom >= blocks }

// spare counts the blocks that the host has given and that may be handed out.
func (s *Space) spare() int64 { return s.backed*ExtentBlocks - s.used - s.heldBlocks }

// Space that was discarded goes back to the host soon. Space that overwrites
// have freed is about to be needed again, unless the writing has stopped.
const (
	ticksAfterDiscard = 2
	ticksAfterWrite   = 30
)

// Tick notes that a second has passed.
func (s *Space) Tick() { s.tick++ }

// change returns a region whose saved fields are about to change, adding regions up to it.
func (s *Space) change(n uint64) *region {
	for i := uint64(len(s.regions)); i <= n; i++ {
		s.regions, s.candidates = append(s.regions, region{}), core.Extend(s.candidates, i/64)
		s.candidates.add(i)
	}
	s.candidates.add(n)
	return &s.regions[n]
}

// touch is change for a write or a discard in an extent.
func (s *Space) touch(e extentID, discarded bool) *region {
	r := s.change(e.region())
	if discarded && !r.trimmed {
		r.due, r.trimmed = s.tick+ticksAfterDiscard, true
	} else if !r.trimmed {
		r.due = s.tick + ticksAfterWrite
	}
	return r
}

func (s *Space) setBacked(e extentID, backed bool) {
	if r := s.change(e.region()); backed && r.backed&e.bit() == 0 {
		r.backed |= e.bit()
		s.backed++
	} else if !backed && r.backed&e.bit() != 0 {
		r.backed &^= e.bit()
		s.backed--
	}
}

// Contains reports whether b is a block of the device that can hold data.
func (s *Space) Contains(b core.PBN) bool { return b >= FirstBlock && extentOf(b) < s.limit }

// use marks a block as used, and reports whether it was not. Only in a repair
// can it have been, and that counts again afterwards.
func (s *Space) use(b core.PBN) bool {
	e, word, bit := extentOf(b), uint64(b%RegionBlocks/64), uint64(1)<<(b%64)
	p := s.pager.Edit(pager.Space, e.region())
	if p.Word(word)&bit != 0 {
		return false
	}
	p.SetWord(word, p.Word(word)|bit)
	r := s.touch(e, false)
	if r.occupied&e.bit() == 0 {
		r.occupied |= e.bit()
		s.occupied++
	}
	if r.backed&e.bit() == 0 {
		s.setBacked(e, true)
	}
	r.uncopied |= e.bit()
	r.used++
	s.used++
	return true
}

// free is the inverse of use.
func (s *Space) free(b core.PBN, discarded bool) bool {
	e, word, bit := extentOf(b), uint64(b%RegionBlocks/64), uint64(1)<<(b%64)
	p := s.pager.Edit(pager.Space, e.region())
	if p.Word(word)&bit == 0 {
		return false
	}
	p.SetWord(word, p.Word(word)&^bit)
	r := s.touch(e, discarded)
	if p.Word(word) == 0 && e.inUse(p.Page) == (blockMask{}) {
		s.occupied -= int64(bits.OnesCount64(r.occupied & e.bit()))
		r.occupied &^= e.bit()
	}
	r.used--
	s.used--
	return true
}

// Warm prefetches what Vacate will change, for those who share the lock.
func (s *Space) Warm(at core.Location) {
	b := core.PBN(at.Offset() / core.BlockSize)
	if p := s.pager.Peek(pager.Space, extentOf(b).region()); p != nil {
		prefetch.Value(&p.Body()[b%RegionBlocks/8])
	}
	prefetch.Value(s.chains[extentOf(b)%extentID(len(s.chains))])
}

// available returns the blocks of an extent that may be handed out.
func (s *Space) available(e extentID) (blockMask, error) {
	p, err := s.pager.Get(pager.Space, e.region())
	if err != nil {
		return blockMask{}, err
	}
	return e.inUse(p.Page).union(s.heldIn(e)).inverse(), nil
}

// Occupied yields the first block of each extent that has one in use.
func (s *Space) Occupied() iter.Seq[core.PBN] {
	return func(yield func(core.PBN) bool) {
		for i, r := range s.regions {
			for mask := r.occupied; mask != 0; mask &= mask - 1 {
				if !yield(extentID(i*regionExtents + bits.TrailingZeros64(mask)).first()) {
					return
				}
			}
		}
	}
}

// Matches reports whether region n has exactly the blocks of a page in use.
func (s *Space) Matches(n uint64, want *pager.Page) (bool, error) {
	stored, err := s.pager.Get(pager.Space, n)
	if err != nil {
		return false, err
	}
	r := core.Element(s.regions, n)
	return bytes.Equal(stored.Body()[:RegionBlocks/8], want.Body()[:RegionBlocks/8]) && r == r.summing(want), nil
}

// Rebuild makes Matches true.
func (s *Space) Rebuild(n uint64, want *pager.Page) error {
	r := s.change(n).summing(want)
	s.occupied += int64(bits.OnesCount64(r.occupied) - bits.OnesCount64(s.regions[n].occupied))
	s.used += int64(r.used) - int64(s.regions[n].used)
	s.backed += int64(bits.OnesCount64(r.occupied &^ r.backed))
	r.backed |= r.occupied
	s.regions[n] = r
	return s.pager.Replace(pager.Space, n, want)
}

func (r region) summing(p *pager.Page) region {
	r.occupied, r.used = 0, 0
	for e := range extentID(regionExtents) {
		if n := e.inUse(p).count(); n > 0 {
			r.occupied |= e.bit()
			r.used += uint32(n)
		}
	}
	return r
}
