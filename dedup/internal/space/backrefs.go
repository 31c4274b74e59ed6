package space

import (
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/base/prefetch"
)

// After its bits, a page of the space table has a record for each extent: the bytes that
// its blocks take, and a few ranges that include their IDs. Each is 4 bytes. The ranges
// count in idUnits, ascend, and only grow until the extent is empty.
const (
	idRanges    = 3
	idUnit      = 64
	recordBytes = 4 + 8*idRanges
)

// Backrefs lead from an extent to its blocks, so that emptying it needs no scan of the
// block table. They are only advice: a repair leaves them out of step, and a block of an
// earlier format has none until it is upgraded. They require the ledger's lock.
type Backrefs struct {
	pager   *pager.Pager
	thinned core.Bitset // regions in which a free has left an extent at most half used
}

// NewBackrefs returns those of a checkpoint.
func NewBackrefs(p *pager.Pager) *Backrefs { return &Backrefs{pager: p} }

// An IDRange is the blocks from Lo up to Hi.
type IDRange struct{ Lo, Hi core.BlockID }

// A unitRange is an IDRange in idUnits. The zero value is unused.
type unitRange struct{ lo, hi uint32 }

// A Backref is what is noted of one extent.
type Backref struct {
	Extent int    // its first block divided by ExtentBlocks
	Bytes  uint32 // zero if nothing is known
	ranges [idRanges]unitRange
}

// AppendIDs appends the ranges that should include its blocks.
func (r *Backref) AppendIDs(ids []IDRange) []IDRange {
	for _, units := range r.ranges {
		if units.lo < units.hi {
			ids = append(ids, IDRange{core.BlockID(units.lo) * idUnit, core.BlockID(units.hi) * idUnit})
		}
	}
	return ids
}

// Include widens the ranges as little as it can.
func (r *Backref) Include(id core.BlockID) {
	unit := uint32(id / idUnit)
	var room [idRanges + 1]unitRange
	all, at := room[:0], 0
	for _, units := range r.ranges {
		switch {
		case units.lo >= units.hi:
			continue
		case units.hi <= unit:
			at++
		case units.lo <= unit:
			return
		}
		all = append(all, units)
	}
	if all = slices.Insert(all, at, unitRange{unit, unit + 1}); len(all) > idRanges {
		nearest := 1
		for i := 2; i < len(all); i++ {
			if all[i].lo-all[i-1].hi < all[nearest].lo-all[nearest-1].hi {
				nearest = i
			}
		}
		all[nearest-1].hi = all[nearest].hi
		all = slices.Delete(all, nearest, nearest+1)
	}
	copy(r.ranges[:], all)
}

// Footprint is what a block adds to Backref.Bytes.
func Footprint(at core.Location) uint32 { return uint32(max(at.Length(), MinStride)) }

func (e extentID) record(p *pager.Page) *[recordBytes]byte {
	return (*[recordBytes]byte)(p.Body()[RegionBlocks/8+e%regionExtents*recordBytes:])
}

func (e extentID) backref(p *pager.Page) Backref {
	record := e.record(p)
	r := Backref{Extent: int(e), Bytes: core.LE.Uint32(record[:])}
	for i := range r.ranges {
		r.ranges[i] = unitRange{core.LE.Uint32(record[4+8*i:]), core.LE.Uint32(record[8+8*i:])}
	}
	return r
}

// Prepare holds what Add needs, as Space.Prepare does too.
func (b *Backrefs) Prepare(at core.Location) error {
	_, err := b.pager.Hold(pager.Space, extentOf(at.PBN()).region())
	return err
}

// Add notes where a block lies.
func (b *Backrefs) Add(at core.Location, id core.BlockID) {
	e := extentOf(at.PBN())
	p := b.pager.Edit(pager.Space, e.region()).Page
	r, record := e.backref(p), e.record(p)
	r.Include(id)
	core.LE.PutUint32(record[:], r.Bytes+Footprint(at))
	for i, units := range r.ranges {
		core.LE.PutUint64(record[4+8*i:], uint64(units.lo)|uint64(units.hi)<<32)
	}
}

// Remove follows Space.Vacate.
func (b *Backrefs) Remove(at core.Location) {
	e := extentOf(at.PBN())
	p := b.pager.Edit(pager.Space, e.region()).Page
	record := e.record(p)
	if e.inUse(p) == (blockMask{}) {
		clear(record[:])
		return
	}
	left := max(core.LE.Uint32(record[:]), Footprint(at)) - Footprint(at)
	if core.LE.PutUint32(record[:], left); halfUsed(left) {
		b.thinned.Set(e.region(), true)
	}
}

// RemoveUnknown is Remove for a block that Add was never told of.
func (b *Backrefs) RemoveUnknown(at core.Location) { b.thinned.Set(extentOf(at.PBN()).region(), true) }

// halfUsed includes an extent of which nothing is known yet.
func halfUsed(bytes uint32) bool { return bytes <= ExtentBytes/2 }

// Warm prefetches what Remove will change, for those who share the lock.
func (b *Backrefs) Warm(at core.Location) {
	e := extentOf(core.PBN(at.Offset() / core.BlockSize))
	if p := b.pager.Peek(pager.Space, e.region()); p != nil {
		prefetch.Value(e.record(p))
	}
}

// Thinned returns the regions in which blocks have been freed since the start, and
// that may still have an extent which is at most half used.
func (b *Backrefs) Thinned() core.Bitset { return slices.Clone(b.thinned) }

// AppendSparse appends the extents of a region that are in use, and are not known to hold more than some bytes.
func (b *Backrefs) AppendSparse(sparse []Backref, region uint64, atMost uint32) ([]Backref, error) {
	p, err := b.pager.Get(pager.Space, region)
	if err != nil {
		return sparse, err
	}
	thinned := false
	for e := extentID(region) * regionExtents; e.region() == region; e++ {
		if r := e.backref(p.Page); e.inUse(p.Page) != (blockMask{}) && r.Bytes <= atMost {
			sparse, thinned = append(sparse, r), thinned || halfUsed(r.Bytes)
		}
	}
	b.thinned.Set(region, thinned)
	return sparse, nil
}

// Pieces counts the stored blocks of an extent, twice those that straddle two blocks of
// the device. Unlike the rest it is exact, and so tells whether all have been found.
func (b *Backrefs) Pieces(extent int) (n int, err error) {
	e := extentID(extent)
	p, err := b.pager.Get(pager.Space, e.region())
	if err != nil {
		return 0, err
	}
	inUse := e.inUse(p.Page)
	for block := e.first(); extentOf(block) == e; block++ {
		if _, word, bit := bitOf(block); inUse[word]&bit == 0 {
			continue
		}
		counts, err := b.pager.Get(pager.Packs, uint64(block/PacksPerPage))
		if err != nil {
			return 0, err
		}
		n += max(int(counts.Body()[block%PacksPerPage]), 1)
	}
	return n, nil
}
