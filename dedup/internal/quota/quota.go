// Package quota decides whether a pool may grow.
//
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
package quota

import (
	"fmt"
	"math"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/space"
)

const maxReserve = 256 << 20 / core.BlockSize

// ErrMeasure says that the host may have more room than when it was last asked.
const ErrMeasure = core.Obstacle("the host's free space")

// Quota is safe for concurrent use.
type Quota struct {
	ledger *ledger.Ledger
	log    core.Log

	// These require the ledger's lock.
	maxBlocks int64
	atLimit   error
	taken     map[core.VolumeID]int64 // of the reserve, since that was last whole
	promised  int64                   // blocks that fetches are about to store
	warned    int                     // index of the next of warnings to give
}

// New takes dedup.Options.MaxData.
func New(l *ledger.Ledger, maxData int64, log core.Log) *Quota {
	q := &Quota{ledger: l, log: log, maxBlocks: math.MaxInt64 / core.BlockSize, taken: map[core.VolumeID]int64{}}
	if maxData > 0 {
		q.maxBlocks = maxData / core.BlockSize
		q.atLimit = fmt.Errorf("%w: %w of %d bytes; delete or trim volumes", core.ErrNoSpace, core.ErrDataLimit, maxData)
	}
	return q
}

// mapBlocks is what the maps count against the limit: the two slots of each
// node beyond twice those that the data would need if it were written densely.
// Without that, duplicates scattered over a large volume could fill the host.
func (q *Quota) mapBlocks(tx *ledger.Tx) int64 {
	return 2 * max(tx.Maps.InUse-maps.SpareNodes-2*q.maxBlocks/maps.Ways, 0)
}

// room returns the blocks that may still be stored, and how many of them are
// the reserve. Limited says that MaxData is what ends them.
func (q *Quota) room(tx *ledger.Tx) (room, reserve int64, limited bool) {
	host, limit := tx.Space.Capacity(), q.maxBlocks-q.mapBlocks(tx)
	capacity := min(host, q.maxBlocks)
	reserve = min(max(capacity/32, min(capacity/16, 4*space.ExtentBlocks)), maxReserve) &^ (space.ExtentBlocks - 1)
	return min(host, limit) - tx.Space.Used(), reserve, limit <= host
}

// Free is the blocks that any kind of write may take. A shared lock suffices.
func (q *Quota) Free(tx *ledger.Tx) int64 {
	room, reserve, _ := q.room(tx)
	return max(room-reserve, 0)
}

// A Write is one block that a volume is about to get.
type Write struct {
	LBN      core.LBN
	Demand   Demand
	NewBlock bool // otherwise it takes map nodes at most
	Written  bool // only such a call counts; earlier ones spare a useless write to the disk
	Measured bool // the host has just been asked for its free space
}

// Afford reports why a write may not take what it needs, or nil.
func (q *Quota) Afford(tx *ledger.Tx, v *catalog.Volume, w Write) error {
	if tx.Ballast.Low() {
		return w.hostFull()
	}
	room, reserve, limited := q.room(tx)
	if room > reserve {
		if len(q.taken) > 0 {
			clear(q.taken)
		}
		return nil
	}
	target, replaces, err := tx.Probe(v, w.LBN)
	if err == nil && replaces != 0 {
		// A compressed block may share all of its place with others.
		var at core.Location
		if at, err = tx.Blocks.Location(replaces); at.Packed() && w.NewBlock {
			replaces = 0
		}
	}
	if err != nil || replaces != 0 || !w.NewBlock && (target.Owned || !limited || q.mapBlocks(tx) == 0) {
		return err
	}
	floor := reserve
	if target.Old != 0 || w.Demand == demandLog {
		floor = 0
	} else if w.Demand == demandSmall {
		floor = reserve / 2
	}
	// What the volume has given back since counts too.
	switch taken := min(q.taken[v.ID], reserve-room); {
	case room > floor && taken < reserve*3/4:
		if w.Written {
			q.taken[v.ID] = taken + 1
		}
		return nil
	case limited:
		return q.atLimit
	}
	return w.hostFull()
}

func (w Write) hostFull() error {
	if !w.Measured {
		return ErrMeasure
	}
	return core.ErrHostFull
}

// Promise sets blocks aside, short of the reserve, until done is called. It is for a
// write over a marker, which counts as an overwrite and would take the reserve.
func (q *Quota) Promise(blocks int64) (done func(), err error) {
	try := func(tx *ledger.Tx) error {
		if blocks == 0 || q.Free(tx)-q.promised >= blocks {
			q.promised += blocks
			return nil
		}
		if _, _, limited := q.room(tx); limited {
			return q.atLimit
		}
		return core.ErrHostFull
	}
	if err = ledger.Get(q.ledger, try); err != nil {
		_ = q.ledger.Host.Measure() // the last figure stands
		err = ledger.Get(q.ledger, try)
	}
	return func() { q.ledger.Exclusive(func(*ledger.Tx) { q.promised -= blocks }) }, err
}

// warnings are the shares of its space, in percent, at which a pool warns.
var warnings = [...]int64{80, 90, 95, 99}

// WarnIfFilling logs once for each of those.
func (q *Quota) WarnIfFilling() {
	var free, percent int64
	news := ledger.Get(q.ledger, func(tx *ledger.Tx) bool {
		free = q.Free(tx)
		percent = 100 - 100*free/max(tx.Space.Used()+free, 1)
		// The margin keeps a pool that hovers at a mark from repeating itself.
		for q.warned > 0 && percent < warnings[q.warned-1]-2 {
			q.warned--
		}
		before := q.warned
		for q.warned < len(warnings) && percent >= warnings[q.warned] {
			q.warned++
		}
		return q.warned > before
	})
	if news {
		q.log.Warn("pool is low on space; trim or delete volumes, or make room on the host",
			zap.Int64("percent_full", percent), zap.Int64("free_bytes", free*core.BlockSize))
	}
}
