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
//	a bulk write to a hole    stops at the reserve
//	a small write to a hole   may take half of it
//	a write to a log          may take all of it
//	an overwrite              likewise, if the block is shared or compressed
//	any other overwrite       takes nothing, and is never refused
//
// One volume may take three quarters, so that it leaves the others a way out.
const maxReserve = 256 << 20 / BlockSize

// errMeasure: the host may have more room than when it was last asked.
const errMeasure = core.Obstacle("the host's free space")

// quota decides whether the pool may grow. It requires the pool's lock.
type quota struct {
	meta      *ledger.Ledger
	maxBlocks int64
	atLimit   error
	// taken is what each volume has of the reserve, since that was last whole.
	taken  map[core.VolumeID]int64
	warned int // index of the next of spaceWarnings to give
}

var errHostFull = fmt.Errorf("%w: its disk has no more room; delete or trim volumes, or make room on the host", ErrNoSpace)

func newQuota(meta *ledger.Ledger, maxData int64) quota {
	q := quota{meta: meta, maxBlocks: math.MaxInt64 / BlockSize, taken: map[core.VolumeID]int64{}}
	if maxData > 0 {
		q.maxBlocks, q.atLimit = maxData/BlockSize, fmt.Errorf("%w: %w of %d bytes; delete or trim volumes", ErrNoSpace, ErrDataLimit, maxData)
	}
	return q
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
	if quota.meta.Files.Ballast.Low() {
		return s.hostFull()
	}
	room, reserve, limited := quota.room()
	if room > reserve {
		if len(quota.taken) > 0 {
			clear(quota.taken)
		}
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
	floor := reserve
	if target.Old != 0 || s.request.demand == demandLog {
		floor = 0
	} else if s.request.demand == demandSmall {
		floor = reserve / 2
	}
	// What the volume has given back since counts too.
	switch taken := min(quota.taken[v.id], reserve-room); {
	case room > floor && taken < reserve*3/4:
		if s.place != 0 {
			quota.taken[v.id] = taken + 1
		}
		return nil
	case limited:
		return quota.atLimit
	}
	return s.hostFull()
}

// hostFull refuses a slot, once the host has been asked for its room.
func (s *slot) hostFull() error {
	if !s.measured {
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
