package space

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// HostReserve is left free on the host's filesystem for metadata.
const HostReserve = 8 << 20

// Host does a Space's I/O. Its methods take the ledger's lock, and never hold it
// while they wait for the device.
type Host struct {
	lock   sync.Locker
	space  *Space
	device diskio.Device
	growMu sync.Mutex // comes before lock
}

// NewHost joins a space to its device.
func NewHost(lock sync.Locker, s *Space, device diskio.Device) *Host {
	return &Host{lock: lock, space: s, device: device}
}

// Measure brings Space.Capacity up to date.
func (h *Host) Measure() error {
	host, err := h.device.Space()
	if err != nil {
		return err
	}
	room := host.Room
	if h.device.Mode().Block {
		room = diskio.Unlimited
	}
	h.lock.Lock()
	defer h.lock.Unlock()
	if h.space.hostRoom = room / core.BlockSize; !h.space.grows {
		host.Taken -= ExtentBytes // the label's
	}
	// A filesystem that compresses takes less than the pool uses.
	h.space.hostBlocks = max(host.Taken/ExtentBytes*ExtentBlocks, h.space.used) + max(host.Room-HostReserve, 0)/ExtentBytes*ExtentBlocks
	return nil
}

// Resume readies a recovered space for the host's filesystem to fill. What it
// cannot get now, the write that needs it asks for again.
func (h *Host) Resume() {
	s := h.space
	h.reallocate()
	if s.spare() < s.keptSpare() {
		_ = h.Grow()
	}
	h.unshareSpare()
	_ = h.Measure()
}

// reallocate asks again for extents that the host had given, and that the data may lack.
// A sparse copy has holes for its free blocks. A power cut can undo growth that a checkpoint
// has noted, and a write there would leave the file shorter than the next start demands.
func (h *Host) reallocate() {
	s := h.space
	host, errSpace := h.device.Space()
	size, errSize := h.device.Size()
	hasHoles := errSpace == nil && host.Taken < s.backed*ExtentBytes
	isBeyond := func(e extentID) bool { return s.grows && (errSize != nil || (e+1).first().Offset() > size) }
	for i, r := range s.regions {
		sparse := hasHoles && int(r.used) < bits.OnesCount64(r.backed)*ExtentBlocks
		if !sparse && !isBeyond(extentID((i+1)*regionExtents-1)) {
			continue
		}
		for rest := r.backed; rest != 0; rest &= rest - 1 {
			e := extentID(i*regionExtents + bits.TrailingZeros64(rest))
			beyond := isBeyond(e)
			if (sparse || beyond) && h.device.Allocate(e.first().Offset(), ExtentBytes) != nil && r.occupied&e.bit() == 0 {
				s.setBacked(e, false)
			}
		}
	}
}

// maxUnshared bounds the extents that a start takes back from a copy of the data.
const maxUnshared = 16

// unshareSpare lets the empty extents be written without more space. The others stay
// shared with any copy, since they would double the data.
func (h *Host) unshareSpare() {
	s := h.space
	h.lock.Lock()
	empty := slices.Collect(s.search(0, withEmpty))
	h.lock.Unlock()
	for _, e := range empty[:min(len(empty), maxUnshared)] {
		h.device.Unshare(e.first().Offset(), ExtentBytes)
	}
}

// keptSpare is the free blocks that do not go back to the host.
func (s *Space) keptSpare() int64 { return min(minSpare, s.used/32) }

// Grow takes a run of extents from the host, unless another caller just has.
// Direct writes into space that the filesystem has yet to allocate are slow.
func (h *Host) Grow() error {
	h.growMu.Lock()
	defer h.growMu.Unlock()
	if err := h.Measure(); err != nil {
		return err
	}
	s := h.space
	h.lock.Lock()
	needless := s.emptyExtent(0) != 0
	first, n := s.nextGrowth()
	h.lock.Unlock()
	if needless {
		return nil
	}
	for ; n > 0; n /= 2 {
		err := core.AsNoSpace(h.device.Allocate(first.first().Offset(), int64(n)*ExtentBytes))
		if errors.Is(err, core.ErrNoSpace) {
			continue
		}
		if err != nil {
			return err
		}
		h.lock.Lock()
		for e := first; e < first+n; e++ {
			s.touch(e, false)
			s.setBacked(e, true)
		}
		h.lock.Unlock()
		return nil
	}
	return fmt.Errorf("%w: the host's filesystem has no room", core.ErrNoSpace)
}

// nextGrowth returns the first extents that the host has not given.
func (s *Space) nextGrowth() (first, n extentID) {
	first = max(extentID(len(s.regions))*regionExtents, 1)
	for e := range s.search(0, withUnbacked) {
		first = e
		break
	}
	if first >= s.limit {
		return 0, 0
	}
	r := core.Element(s.regions, first.region())
	run := min(bits.TrailingZeros64((r.backed|r.occupied)>>(first%regionExtents)), int(regionExtents-first%regionExtents))
	affordable := max(s.hostBlocks/ExtentBlocks-s.backed, 0)
	return first, min(extentID(min(max(s.backed/16, 4, s.Expected/ExtentBlocks), affordable)), extentID(run), s.limit-first)
}

// GiveBack returns the empty extents of the regions that are due, or of all
// regions, for as long as pace says to go on. It reports whether others are
// still waiting for their time.
func (h *Host) GiveBack(all bool, pace func() bool) (waiting bool, err error) {
	h.lock.Lock()
	defer h.lock.Unlock()
	s := h.space
	for i, found := s.candidates.before(uint64(len(s.regions)), toGiveBack); found; i, found = s.candidates.before(i, toGiveBack) {
		r := &s.regions[i]
		due := all || s.tick >= r.due
		if r.trimmed = r.trimmed && !due; !r.trimmed && r.offers(withEmpty) == 0 {
			s.candidates.remove(i, toGiveBack)
			continue
		}
		if !due {
			waiting = true
			continue
		}
		for first, n := s.idleRun(i); n > 0; first, n = s.idleRun(i) {
			if going, err := h.release(first, n, pace); !going || err != nil {
				return false, err
			}
		}
	}
	return waiting, nil
}

// idleRun returns the last run of a region's extents that take host space
// although none of their blocks is used or held, and that the pool can spare.
func (s *Space) idleRun(region uint64) (first, n extentID) {
	most := (s.spare() - s.keptSpare()) / ExtentBlocks
	r := s.regions[region]
	for idle := r.backed &^ r.occupied; idle != 0 && int64(n) < most && !s.paused; {
		e := extentID(region*regionExtents) + extentID(bits.Len64(idle)-1)
		if idle &^= e.bit(); !s.isHeld(e) && (n == 0 || e == first-1) {
			first, n = e, n+1
		}
	}
	return first, n
}

// release holds the extents while it waits for the device without the lock, so
// that no write lands in the range being punched.
func (h *Host) release(first, n extentID, pace func() bool) (going bool, err error) {
	s := h.space
	for e := first; e < first+n; e++ {
		s.hold(e, fullMask)
	}
	h.lock.Unlock()
	err = h.device.Release(first.first().Offset(), int64(n)*ExtentBytes)
	h.lock.Lock()
	for e := first; e < first+n; e++ {
		s.unhold(e, fullMask)
		s.setBacked(e, err != nil)
	}
	h.lock.Unlock()
	defer h.lock.Lock()
	return pace(), err
}
