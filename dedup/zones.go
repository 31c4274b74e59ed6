package dedup

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"vhost-dedup/dedup/internal/core"
)

// By itself, the compactor goes by zones of a volume. It takes one that has not
// been written for a while and, much sooner, one that a long read has come to.
// Each time a zone is written again after that, the wait doubles, so data that
// keeps changing is soon left alone.
const (
	zoneBlocks = 4 * spanBlocks
	maxZones   = 1 << 17 // beyond 2 TiB of recent changes, the rest waits for the next start

	coldAfter  = time.Minute
	quietAfter = 3 * time.Second
	maxDoubled = 10
)

// A zoneID is a volume above a zone's number: one word, which a map finds fastest.
type zoneID uint64

func zoneOf(v core.VolumeID, l core.LBN) zoneID { return zoneID(v)<<32 | zoneID(l/zoneBlocks) }
func (id zoneID) volume() core.VolumeID         { return core.VolumeID(id >> 32) }

func (id zoneID) blocks() core.Span {
	first := core.LBN(uint32(id)) * zoneBlocks
	return core.Span{Lo: first, Hi: first + zoneBlocks}
}

type zone struct {
	written, wanted  bool // since the compactor last looked
	inOrder          bool // as of then
	cold             bool // it is compressed too
	doubled          uint8
	changed, visited time.Time
}

// zoneLocked returns nil if there are too many.
func (v *Volume) zoneLocked(l core.LBN) *zone {
	c, id := &v.pool.compactor, zoneOf(v.id, l)
	if c.lastZone != nil && c.lastID == id {
		return c.lastZone
	}
	z := c.zones[id]
	if z == nil && len(c.zones) < maxZones {
		z = &zone{}
		c.zones[id] = z
	}
	c.lastZone, c.lastID = z, id
	return z
}

func (v *Volume) noteWriteLocked(l core.LBN) {
	if z := v.zoneLocked(l); z != nil && !z.written {
		z.written = true
		v.pool.compactDue.raise()
	}
}

func (v *Volume) noteLongReadLocked(l core.LBN) {
	if z := v.zoneLocked(l); z != nil && !z.wanted && (z.written || !z.inOrder) {
		z.wanted = true
		v.pool.compactDue.raise()
	}
}

// A chore is adjacent zones that are due.
type chore struct {
	volume    *Volume
	blocks    core.Span
	orderOnly bool
}

// dueChores takes the zones that are due, and reports whether others will be.
func (p *Pool) dueChores(now time.Time) (chores []chore, waiting bool) {
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	zones := p.compactor.zones
	p.compactor.lastZone = nil // it may be deleted
	for id, z := range zones {
		v := p.volumes[id.volume()]
		if z.written {
			if z.inOrder {
				z.doubled = min(z.doubled+1, maxDoubled)
			}
			z.written, z.inOrder, z.cold, z.changed = false, false, false, now
		}
		age, blocks := now.Sub(z.changed), id.blocks()
		switch {
		case v == nil || v.feed != nil || z.cold && now.Sub(z.visited) > coldAfter<<maxDoubled:
			delete(zones, id)
		case z.cold:
		case v.state.Hidden():
			waiting = true
		case !z.changed.IsZero() && age >= coldAfter<<z.doubled:
			z.wanted, z.inOrder, z.cold, z.visited = false, true, true, now
			chores = append(chores, chore{v, blocks, false})
		case z.wanted && age >= quietAfter<<z.doubled:
			z.wanted, z.inOrder, z.cold, z.visited = false, true, z.changed.IsZero(), now
			chores = append(chores, chore{v, blocks, true})
			waiting = waiting || !z.cold
		default:
			waiting = true
		}
	}
	return chores, waiting
}

// joined sorts chores, and makes one of those that follow each other.
func joined(chores []chore) (all []chore) {
	slices.SortFunc(chores, func(a, b chore) int {
		return cmp.Or(cmp.Compare(a.volume.id, b.volume.id), cmp.Compare(a.blocks.Lo, b.blocks.Lo))
	})
	for _, c := range chores {
		if n := len(all) - 1; n >= 0 && all[n].volume == c.volume && all[n].orderOnly == c.orderOnly && all[n].blocks.Hi == c.blocks.Lo {
			all[n].blocks.Hi = c.blocks.Hi
		} else {
			all = append(all, c)
		}
	}
	return all
}

// compactDueZones reports whether to come again.
func (p *Pool) compactDueZones() (again bool) {
	chores, waiting := p.dueChores(time.Now())
	if !p.runChores(joined(chores)) {
		return false
	}
	p.meta.Mu.Lock()
	gather := p.gatherDueLocked() && p.meta.SettledLocked()
	p.meta.Mu.Unlock()
	if gather && !p.survives((&compaction{pool: p, report: &CompactReport{}, yield: p.givingWay()}).gather()) {
		return false
	}
	return waiting || len(chores) > 0
}

// compactAllOnce finds what earlier runs left undone, which no zone remembers.
func (p *Pool) compactAllOnce(volumes []*Volume) {
	if len(volumes) == 0 || !p.sleep(coldAfter) {
		return
	}
	for _, v := range volumes {
		end := firstWhole(v.Info().Size)
		for at := core.LBN(0); at < end; {
			// A zone that is being written has its own time.
			blocks, err := v.untouched(core.Span{Lo: at, Hi: end})
			if err != nil {
				break
			}
			if at = blocks.Hi + zoneBlocks; !p.runChores([]chore{{volume: v, blocks: blocks}}) {
				return
			}
		}
	}
}

// untouched returns the start of r, up to the first zone that waits for its time.
func (v *Volume) untouched(r core.Span) (core.Span, error) {
	p := v.pool
	p.meta.Mu.Lock()
	defer p.meta.Mu.Unlock()
	for id, z := range p.compactor.zones {
		if first := id.blocks().Lo; id.volume() == v.id && first >= r.Lo && (z.written || !z.changed.IsZero()) {
			r.Hi = min(r.Hi, first)
		}
	}
	return r, v.state.Permit(false, 0)
}

// runChores reports false if the pool is closing, or has failed.
func (p *Pool) runChores(chores []chore) bool {
	yield := p.givingWay()
	for _, job := range chores {
		c := &compaction{pool: p, report: &CompactReport{}, orderOnly: job.orderOnly, yield: yield}
		if !p.survives(c.volume(job.volume, job.blocks)) {
			return false
		}
	}
	return true
}

// survives logs how background compaction has ended, and reports whether it may go on.
func (p *Pool) survives(err error) bool {
	if errors.Is(err, errClosed) || errors.Is(err, ErrReadOnly) {
		return false
	}
	if err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrNoSpace) {
		p.logError("could not compact part of the pool", err)
	}
	return true
}

// One request of the compactor can cost a guest's as much as several of its
// own. So while guests are busy it makes one for each passesPerTurn of their
// passes, which keeps it out of their 99th percentile.
const (
	passesPerTurn = 1000
	idleAfter     = 100 * time.Millisecond
)

// givingWay returns the yield of a compaction that nobody is waiting for.
func (p *Pool) givingWay() func() error {
	last := p.batches.Load() - 1 // it does not know yet whether they are busy
	return func() error {
		p.outlastHush()
		for seen := last; p.batches.Load() != seen && p.batches.Load()-last < passesPerTurn && p.compactor.waiters.Load() == 0; {
			if seen = p.batches.Load(); !p.sleep(idleAfter) {
				break
			}
		}
		if last = p.batches.Load(); p.hurried.Load() {
			return errClosed
		}
		return nil
	}
}
