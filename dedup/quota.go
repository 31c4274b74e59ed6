package dedup

import (
	"fmt"
	"math"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/space"
)

// A guest frees space by writing: its filesystem must log a deletion before it
// can trim. So the last of the pool's room is a reserve, which the kinds of
// write that fill a pool may not take:
//
//	a large write to a hole         stops at the reserve
//	a small write to a hole         may take three quarters of it
//	an overwrite of a shared block  may take all of it, as may that of a compressed one
//	any other overwrite             takes nothing, and is never refused
const (
	largeWriteBytes = 256 << 10
	maxReserve      = 256 << 20 / BlockSize
	// A filesystem's log is flushed often. A volume that takes this many reserved
	// blocks without a flush is refused once, which stops the program that fills it.
	reserveRun = 1 << 20 / BlockSize
)

// errMeasure: the host may have more room than when it was last asked.
const errMeasure = core.Obstacle("the host's free space")

// quota decides whether the pool may grow. It requires the pool's lock.
type quota struct {
	meta      *ledger.Ledger
	maxBlocks int64
	atLimit   error
	warned    int // index of the next of spaceWarnings to give
}

var errHostFull = fmt.Errorf("%w: its disk has no more room; delete or trim volumes, or make room on the host", ErrNoSpace)

func newQuota(meta *ledger.Ledger, maxData int64) quota {
	if maxData == 0 {
		return quota{meta: meta, maxBlocks: math.MaxInt64 / BlockSize}
	}
	return quota{
		meta: meta, maxBlocks: maxData / BlockSize,
		atLimit: fmt.Errorf("%w: %w of %d bytes; delete or trim volumes", ErrNoSpace, ErrDataLimit, maxData),
	}
}

// mapBlocks is what the maps count against the limit: the two slots of each
// node beyond twice those that the data would need if it were written densely.
// Without that, duplicates scattered over a large volume could fill the host.
func (q *quota) mapBlocks() int64 {
	return 2 * max(q.meta.Maps.InUse-maps.SpareNodes-2*q.maxBlocks/maps.Ways, 0)
}

// room returns the blocks that may still be stored, and how many of them are
// the reserve. Limited says that Options.MaxData is what ends them.
func (q *quota) room() (room, reserve int64, limited bool) {
	host, limit := q.meta.Space.Capacity(), q.maxBlocks-q.mapBlocks()
	capacity := min(host, q.maxBlocks)
	reserve = min(max(capacity/32, min(capacity/16, 4*space.ExtentBlocks)), maxReserve) &^ (space.ExtentBlocks - 1)
	return min(host, limit) - q.meta.Space.Used(), reserve, limit <= host
}

// free is the room for any kind of write.
func (q *quota) free() int64 {
	room, reserve, _ := q.room()
	return max(room-reserve, 0)
}

// affordLocked reports whether a slot may take a block, map nodes, or both.
// Only its last call for a slot counts; earlier ones spare a useless disk write.
func (q *Queue) affordLocked(s *slot, newBlock bool) error {
	quota, v := &q.pool.quota, q.volume
	room, reserve, limited := quota.room()
	if room > reserve {
		return nil
	}
	target, replaces, err := v.probeLocked(s.lbn)
	if err == nil && replaces != 0 {
		// A compressed block may share all of its place with others.
		var at core.Location
		if at, err = quota.meta.Blocks.Location(replaces); at.Packed() && newBlock {
			replaces = 0
		}
	}
	if err != nil || replaces != 0 || !newBlock && (target.Owned || !limited || quota.mapBlocks() == 0) {
		return err
	}
	small := s.request.Length < largeWriteBytes && room > reserve/4
	switch {
	case target.Old != 0 && room > 0:
		return nil
	case small && (s.place == 0 || v.reserveTaken.Add(1)%reserveRun != 0):
		return nil
	case limited:
		return quota.atLimit
	case !s.measured && !small:
		return errMeasure
	}
	return errHostFull
}

// spaceWarnings are the shares of its space, in percent, at which a pool warns.
var spaceWarnings = [...]int64{80, 90, 95, 99}

func (p *Pool) warnIfFilling() {
	q := &p.quota
	p.meta.Mu.Lock()
	used, free := p.meta.Space.Used(), q.free()
	percent := 100 - 100*free/max(used+free, 1)
	// The margin keeps a pool that hovers at a mark from repeating itself.
	for q.warned > 0 && percent < spaceWarnings[q.warned-1]-2 {
		q.warned--
	}
	before := q.warned
	for q.warned < len(spaceWarnings) && percent >= spaceWarnings[q.warned] {
		q.warned++
	}
	news := q.warned > before
	p.meta.Mu.Unlock()
	if news {
		p.log.Warn("pool is low on space; trim or delete volumes, or make room on the host",
			zap.Int64("percent_full", percent), zap.Int64("free_bytes", free*BlockSize))
	}
}
