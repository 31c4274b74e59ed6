package dedup

import (
	"errors"
	"fmt"
	"math/bits"
	"syscall"
)

// The data device is allocated in extents of 1 MiB. A region is 64 extents,
// and its bits fill the first 256 words of one page of the space table.
// Extent zero holds the label.
const (
	extentWords   = 4
	extentBlocks  = extentWords * 64
	extentBytes   = extentBlocks * BlockSize
	regionExtents = 64
	regionBlocks  = regionExtents * extentBlocks

	firstDataBlock = pbn(extentBlocks)
	maxRegions     = 1 << pbnBits / regionBlocks
)

type extentID uint64

func extentOf(b pbn) extentID        { return extentID(b / extentBlocks) }
func (e extentID) first() pbn        { return pbn(e) * extentBlocks }
func (e extentID) region() uint64    { return uint64(e / regionExtents) }
func (e extentID) bit() uint64       { return 1 << (e % regionExtents) }
func (e extentID) firstWord() uint64 { return uint64(e%regionExtents) * extentWords }

// blockMask has a bit for each block of an extent.
type blockMask [extentWords]uint64

func maskOf(b pbn) (m blockMask) {
	m[b%extentBlocks/64] = 1 << (b % 64)
	return m
}

var fullMask = blockMask{}.inverse()

func (m blockMask) inverse() blockMask { return blockMask{^m[0], ^m[1], ^m[2], ^m[3]} }

func (m blockMask) union(o blockMask) blockMask {
	return blockMask{m[0] | o[0], m[1] | o[1], m[2] | o[2], m[3] | o[3]}
}

func (m blockMask) count() (n int64) {
	for _, w := range m {
		n += int64(bits.OnesCount64(w))
	}
	return n
}

func (p *page) extentMask(e extentID) (m blockMask) {
	for i := range m {
		m[i] = p.word(e.firstWord() + uint64(i))
	}
	return m
}

// region sums up a page of the space table, so that a search need not read it.
type region struct {
	occupied  uint64 // extents with a block in use
	backed    uint64 // extents that take space on the host; only advice
	used      uint32 // blocks in use
	unwritten uint64 // extents not used since the host gave them
	due       uint32 // the tick from which its empty extents may go back to the host
	trimmed   bool   // a discard has set due, and writes no longer put it off
}

// regionMemory is what a region costs beyond the pager: its summary, the slot
// bits of its pages, and their copies during a checkpoint. The index pays for it.
const regionMemory = 256

// regionStateSize is what the superblock keeps of a region: its first three fields.
const regionStateSize = 20

// space knows which blocks are in use and which may be written.
// It requires Pool.mu.
type space struct {
	pager   *pager
	regions []region
	used    int64
	backed  int64 // extents
	tick    uint32

	holds
	live bool // false in recovery, which holds nothing
	// discarding says that the blocks being freed are not being replaced.
	discarding bool
}

func newSpace(pager *pager, state []byte) *space {
	s := &space{pager: pager, holds: holds{extents: map[extentID]*blockMask{}}}
	for ; len(state) > 0; state = state[regionStateSize:] {
		r := region{occupied: le.Uint64(state), backed: le.Uint64(state[8:]), used: le.Uint32(state[16:])}
		s.regions = append(s.regions, r)
		s.used += int64(r.used)
		s.backed += int64(bits.OnesCount64(r.backed))
	}
	return s
}

func (s *space) state() []byte {
	b := make([]byte, 0, len(s.regions)*regionStateSize)
	for _, r := range s.regions {
		b = le.AppendUint32(le.AppendUint64(le.AppendUint64(b, r.occupied), r.backed), r.used)
	}
	return b
}

// Space that was discarded goes back to the host soon. Space that overwrites
// have freed is about to be needed again, unless the writing has stopped.
const (
	ticksAfterDiscard = 2
	ticksAfterWrite   = 30
)

// touch notes a change to an extent's region and returns it, adding regions up to it.
func (s *space) touch(e extentID) *region {
	for uint64(len(s.regions)) <= e.region() {
		s.regions = append(s.regions, region{})
	}
	r := &s.regions[e.region()]
	if s.discarding && !r.trimmed {
		r.due, r.trimmed = s.tick+ticksAfterDiscard, true
	} else if !r.trimmed {
		r.due = s.tick + ticksAfterWrite
	}
	return r
}

func (s *space) setBacked(e extentID, backed bool) {
	if r := &s.regions[e.region()]; backed && r.backed&e.bit() == 0 {
		r.backed |= e.bit()
		s.backed++
	} else if !backed && r.backed&e.bit() != 0 {
		r.backed &^= e.bit()
		s.backed--
	}
}

func (s *space) occupy(b pbn) error {
	p, err := s.pager.modify(tableSpace, extentOf(b).region())
	if err != nil {
		return err
	}
	e, word := extentOf(b), uint64(b%regionBlocks/64)
	p.setWord(word, p.word(word)|1<<(b%64))
	r := s.touch(e)
	r.occupied |= e.bit()
	r.used++
	s.used++
	s.setBacked(e, true)
	if s.live {
		s.unhold(e, maskOf(b))
	}
	return nil
}

func (s *space) vacate(b pbn) error {
	p, err := s.pager.modify(tableSpace, extentOf(b).region())
	if err != nil {
		return err
	}
	e, word := extentOf(b), uint64(b%regionBlocks/64)
	p.setWord(word, p.word(word)&^(1<<(b%64)))
	r := s.touch(e)
	if p.extentMask(e) == (blockMask{}) {
		r.occupied &^= e.bit()
	}
	r.used--
	s.used--
	if s.live {
		s.enterLimbo(b)
	}
	return nil
}

// available returns the blocks of an extent that may be handed out.
func (s *space) available(e extentID) (blockMask, error) {
	p, err := s.pager.get(tableSpace, e.region())
	if err != nil {
		return blockMask{}, err
	}
	return p.extentMask(e).union(s.heldIn(e)).inverse(), nil
}

// asNoSpace makes the host's ways of being full match ErrNoSpace.
func asNoSpace(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	}
	return err
}
