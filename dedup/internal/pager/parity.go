package pager

import (
	"crypto/subtle"
	"maps"
	"math/bits"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// Any one page of a stripe can be rebuilt from the others and a page of Parity. The stripes of
// a band take turns, so that a run of bad sectors harms each of them once.
//
// Parity is the XOR of the stripe's bodies, and the sum of their digests. XOR cannot show
// that it is out of step with a page; the sum can. Each page's words are first rotated by
// its place in the stripe, so that a Remainder tells its two pages apart.
const (
	bandPages   = windowPages
	bandStripes = 4
	groupBands  = GroupPages / bandStripes
)

// A lane is the bands of one table that each group of Parity has room for.
type lane struct{ first, bands uint64 }

// lanes are roughly as wide as their tables are large, so the file has few gaps, and a small pool needs one group.
var lanes = [Tables]lane{Entries: {0, 9}, Maps: {9, 3}, Space: {12, 1}, NodeRefs: {13, 1}, Packs: {14, 1}, Catalog: {15, 1}}

func (t Table) hasParity() bool { return lanes[t].bands > 0 }

// A stripe is named by its page of Parity.
type stripe uint64

func stripeOf(t Table, n uint64) stripe {
	l, band := lanes[t], n/bandPages
	return stripe((band/l.bands*groupBands+l.first+band%l.bands)*bandStripes + n%bandStripes)
}

// ParityOf returns the page of Parity for a page of a table that has parity.
func ParityOf(t Table, n uint64) uint64 { return uint64(stripeOf(t, n)) }

// band is the inverse of stripeOf. It returns the first page of the band.
func (s stripe) band() (t Table, first uint64) {
	group, place := uint64(s)/GroupPages, uint64(s)%GroupPages/bandStripes
	t = Table(slices.IndexFunc(lanes[:], func(l lane) bool { return l.first <= place && place < l.first+l.bands }))
	return t, (group*lanes[t].bands + place - lanes[t].first) * bandPages
}

var blankChecksum = core.Checksum(0, new(Page).Body())

// digest is zero for a page of zeros. It mixes the checksum, which alone follows XOR.
func digest(n uint64, page *Page) uint32 {
	d := uint64(core.Checksum(0, page.Body())^blankChecksum) * (2*n + 1) * 0x9e3779b97f4a7c15
	return uint32((d ^ d>>32) * 0xbf58476d1ce4e5b9 >> 32)
}

// digests is the sum. The XOR fills the body, so a page of Parity has this in place of its table's number.
func (p *Page) digests() uint32 { return p.table() }

func rotation(n uint64) int { return int(n % bandPages / bandStripes) }

func (p *Page) combine(other *Page, rotation int, digests uint32) {
	if rotation == 0 {
		subtle.XORBytes(p.Body(), p.Body(), other.Body())
	} else {
		for i := headerSize; i < len(p); i += 8 {
			core.LE.PutUint64(p[i:i+8], core.LE.Uint64(p[i:i+8])^bits.RotateLeft64(core.LE.Uint64(other[i:i+8]), rotation))
		}
	}
	core.LE.PutUint32(p[4:], p.digests()+digests)
}

func (p *Page) add(n uint64, page *Page)      { p.combine(page, rotation(n), digest(n, page)) }
func (p *Page) subtract(n uint64, page *Page) { p.combine(page, rotation(n), -digest(n, page)) }
func (p *Page) merge(sum *Page)               { p.combine(sum, 0, sum.digests()) }

// A delta is how a checkpoint changes a stripe's parity. A page is subtracted from it as it
// becomes dirty, and added as it is copied for writing, so no change waits for parity to be read.
type delta struct {
	frame     frameID
	recompute bool // from the stripe's pages, once they are written
}

type deltas map[stripe]delta

// delta returns that of the next checkpoint.
func (p *Pager) delta(s stripe) delta {
	d, ok := p.deltas[s]
	if !ok {
		d.frame = p.vacate()
		p.frames[d.frame] = frame{key: noPage, state: frozen}
		clear(p.pages[d.frame][:])
		p.deltas[s] = d
	}
	return d
}

// recomputeParity has the next checkpoint do that.
func (p *Pager) recomputeParity(s stripe) error {
	err := p.Reserve(Parity, uint64(s))
	if err == nil {
		p.deltas[s] = delta{p.delta(s).frame, true}
	}
	return err
}

// applyDeltas follows the writing of all pages that have parity. The caller lacks the lock.
func (c *Checkpoint) applyDeltas() {
	var stale []stripe // of one band
	stripes := slices.Sorted(maps.Keys(c.deltas))
	for i, s := range stripes {
		if len(stale) > 0 && stale[0]/bandStripes != s/bandStripes {
			c.recompute(stale)
			stale = nil
		}
		if c.deltas[s].recompute || !c.applyDelta(s, stripes[min(i+1, len(stripes)-1)]) {
			stale = append(stale, s)
		}
	}
	if len(stale) > 0 {
		c.recompute(stale)
	}
}

// applyDelta reports false if the parity cannot be read.
func (c *Checkpoint) applyDelta(s, next stripe) bool {
	p, v := c.pager, version{number: uint64(s)}
	fault := p.Do(func() (err error) {
		if !p.unprotected(s) {
			if v, err = p.current(p.tables[Parity], uint64(s)); err != nil {
				return err
			}
			parity, err := p.Get(Parity, uint64(s))
			if core.IsObstacle(err) && next/GroupPages == s/GroupPages {
				_, _ = p.Get(Parity, uint64(next)) // so that one request reads the group
			}
			if err != nil {
				return err
			}
			p.rewrite(parity)
			parity.merge(&p.pages[c.deltas[s].frame])
		}
		c.dropDelta(s)
		return nil
	})
	if fault != nil {
		p.Report(BadPage{Table: Parity, Number: uint64(s), Cause: fault, version: v})
	}
	return fault == nil
}

// recompute takes stripes of one band. One with a page that is lost becomes unprotected,
// since parity that left the page out would be wrong if it could be read again.
func (c *Checkpoint) recompute(stripes []stripe) {
	p := c.pager
	balances, fault := p.balance(stripes, false, noPage)
	for i, s := range stripes {
		_ = p.Do(func() error { // its only errors are obstacles
			_, err := p.Get(Directory, directoryPage(Parity, uint64(s)))
			if core.IsObstacle(err) {
				return err
			}
			whole := fault == nil && err == nil && balances[i].whole()
			if p.tables[Parity].Unprotected.Set(uint64(s), !whole); whole {
				parity, rest := p.getBlank(keyOf(Parity, uint64(s))), &balances[i].rest
				p.rewrite(parity)
				clear(parity.Page[:])
				parity.combine(rest, 0, -rest.digests())
			}
			c.dropDelta(s)
			return nil
		})
	}
}

func (c *Checkpoint) dropDelta(s stripe) {
	c.pager.frames[c.deltas[s].frame].state = clean
	c.pager.frozen--
	delete(c.deltas, s)
}
