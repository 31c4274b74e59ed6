package pager

import (
	"bytes"
	"crypto/subtle"
	"errors"
	"maps"
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// A page of Entries is the only record of what its blocks are and where they lie, so it can
// be rebuilt from a page of Parity and the other pages of its stripe. The stripes of a band
// take turns, so that a run of bad sectors harms each of them once.
//
// Parity is the XOR of the stripe's first EntryWords words, and then the sum of their
// digests. XOR cannot show that it is out of step with a page; the sum can.
const (
	// EntryWords is as much of a page as Entries may use.
	EntryWords = PageWords - 2

	bandPages   = windowPages
	bandStripes = 4
)

// A stripe is named by its page of Parity.
type stripe uint64

func stripeOf(n uint64) stripe { return stripe(n/bandPages*bandStripes + n%bandStripes) }

func (s stripe) band() (first, end uint64) {
	first = uint64(s) / bandStripes * bandPages
	return first, first + bandPages
}

var blankChecksum = core.Checksum(0, make([]byte, 8*EntryWords))

// digest is zero for a page of zeros. It mixes the checksum, which alone follows XOR.
func digest(n uint64, page *Page) uint64 {
	d := uint64(core.Checksum(0, page.Body()[:8*EntryWords])^blankChecksum) * (2*n + 1) * 0x9e3779b97f4a7c15
	return (d ^ d>>32) * 0xbf58476d1ce4e5b9
}

func (p *Page) combine(other *Page, digests uint64) {
	subtle.XORBytes(p.Body(), p.Body()[:8*EntryWords], other.Body()[:8*EntryWords])
	p.SetWord(EntryWords, p.Word(EntryWords)+digests)
}

func (p *Page) add(n uint64, page *Page)      { p.combine(page, digest(n, page)) }
func (p *Page) subtract(n uint64, page *Page) { p.combine(page, -digest(n, page)) }

// A delta is how a checkpoint changes a stripe's parity. A page is subtracted from it as it
// becomes dirty, and added as it is written, so no change waits for parity to be read.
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

func (p *Pager) recomputeParity(s stripe) { p.deltas[s] = delta{p.delta(s).frame, true} }

// applyDeltas follows the writing of all entries. The caller lacks the lock.
func (c *Checkpoint) applyDeltas() error {
	p := c.pager
	for _, s := range slices.Sorted(maps.Keys(c.deltas)) {
		d := c.deltas[s]
		if !d.recompute {
			d.recompute = p.Do(func() error {
				parity, err := p.Get(Parity, uint64(s))
				if err == nil {
					p.rewrite(parity)
					parity.combine(&p.pages[d.frame], p.pages[d.frame].Word(EntryWords))
					c.dropDelta(s)
				}
				return err
			}) != nil
		}
		if !d.recompute {
			continue
		}
		sums, err := p.sumBand(s)
		if err != nil {
			return err
		}
		p.locked(func() {
			parity := p.getBlank(keyOf(Parity, uint64(s)))
			p.rewrite(parity)
			*parity.Page = sums.parity[s%bandStripes]
			c.dropDelta(s)
		})
	}
	return nil
}

func (c *Checkpoint) dropDelta(s stripe) {
	c.pager.frames[c.deltas[s].frame].state = clean
	c.pager.frozen--
	delete(c.deltas, s)
}

// bandSums is the parity of the sound pages on the disk, for each stripe of a band.
type bandSums struct {
	parity [bandStripes]Page
	failed [bandStripes][]BadPage
}

func (p *Pager) sumBand(s stripe) (*bandSums, error) {
	t := p.tables[Entries]
	first, end := s.band()
	var versions []version
	if err := p.consult(func() (err error) { versions, err = p.versions(t, first, end); return err }); err != nil {
		return nil, err
	}
	sums := new(bandSums)
	p.ahead.withBuffer(func(buffer []byte) {
		t.readEach(versions, buffer, func(v version, page *Page, err error) {
			if i := v.number % bandStripes; err != nil {
				sums.failed[i] = append(sums.failed[i], BadPage{Entries, v.number, err, v})
			} else {
				sums.parity[i].add(v.number, page)
			}
		})
	})
	return sums, nil
}

// errUnfinished is for a page whose parity is yet to be written, and would rebuild the version before.
var errUnfinished = errors.New("a checkpoint is writing it")

// storedParity returns a copy of the parity that covers a version.
func (p *Pager) storedParity(v version) (parity *Page, err error) {
	err = p.consult(func() error {
		if p.running != nil && p.running.generation == v.generation {
			return errUnfinished
		}
		r, err := p.Get(Parity, uint64(stripeOf(v.number)))
		if err == nil {
			parity = new(*r.Page)
		}
		return err
	})
	return parity, err
}

// rebuildFromParity reports whether it has filled page with a version that fails to read. It
// cannot if another page of the stripe fails too, or while a checkpoint is changing the stripe.
func (p *Pager) rebuildFromParity(v version, page *Page) (bool, error) {
	sums, err := p.sumBand(stripeOf(v.number))
	if err != nil {
		return false, err
	}
	failed, others := sums.failed[v.number%bandStripes], &sums.parity[v.number%bandStripes]
	if len(failed) != 1 || failed[0].version != v {
		for _, bad := range failed {
			if errors.Is(bad.Cause, core.ErrUnreadable) {
				err = bad.Cause
			}
		}
		return false, err
	}
	parity, err := p.storedParity(v)
	if err != nil {
		return false, err
	}
	// No page of zeros is written, so that is what parity gives if it has left the page out.
	parity.combine(others, -others.Word(EntryWords))
	if sum := parity.Word(EntryWords); sum == 0 || sum != digest(v.number, parity) {
		return false, nil
	}
	*page = *parity
	page.SetWord(EntryWords, 0)
	return true, nil
}

// AuditParity reports each page of Parity that is damaged or disagrees with the band that
// begins at a multiple of VerifyPages. With repair, the next checkpoint mends those. It
// requires that nothing else uses the pager.
func (p *Pager) AuditParity(first uint64, repair bool, found func(fault error)) error {
	if p.running != nil { // it has run out of space
		return nil
	}
	sums, err := p.sumBand(stripeOf(first))
	for i := uint64(0); i < bandStripes && err == nil; i++ {
		s := stripeOf(first + i)
		parity, fault := p.storedParity(version{number: first + i})
		if fault == nil && len(sums.failed[i]) == 0 && !p.deltas[s].recompute && !bytes.Equal(parity.Body(), sums.parity[i].Body()) {
			fault = core.Damagef("page %d of %q disagrees with the entries", s, Names[Parity])
		}
		if !errors.Is(fault, core.ErrDamaged) {
			err = fault
			continue
		}
		if found(fault); repair {
			err = p.mendParity(s)
		}
	}
	return err
}

func (p *Pager) mendParity(s stripe) error {
	err := p.Reserve(Parity, uint64(s))
	if err == nil {
		p.recomputeParity(s)
	}
	return err
}
