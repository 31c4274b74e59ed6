package pager

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// Earlier formats had neither parity nor a copy of the directory. An upgrade may have no room for
// them, so it only marks them as missing. Changes then need no space for them, until Protect has run.

// MarkUnprotected takes the tables of an earlier format. It marks all that their files have slots for,
// since the journal may use pages that the checkpoint does not.
func MarkUnprotected(files [Tables]diskio.File, states *[Tables]State) error {
	states[Parity] = State{}
	for _, t := range [...]Table{Space, Maps, NodeRefs, Packs} {
		size, err := files[t].Size()
		if err != nil {
			return err
		}
		for first := uint64(0); first < max(PagesIn(size), uint64(len(states[t].Written))*8, 1); first += bandPages {
			for n := first; n < first+bandStripes; n++ {
				states[Parity].Unprotected.Set(uint64(stripeOf(t, n)), true)
			}
		}
	}
	for n := range directoryGroups(*states) * GroupPages {
		states[Directory].Unprotected.Set(n, true)
	}
	return nil
}

func (p *Pager) unprotected(s stripe) bool { return p.tables[Parity].Unprotected.Has(uint64(s)) }

// Unprotected reports whether any page lacks its parity or its copy.
func (p *Pager) Unprotected() bool {
	return !p.tables[Directory].Unprotected.Empty() || !p.tables[Parity].Unprotected.Empty()
}

// Progress is how far Protect has come. The zero value is the beginning.
type Progress struct{ directory, parity uint64 }

// Protect has the next checkpoint protect one more page of the directory, or one more stripe, which
// costs that a read of its band. It reports false at the end, and passes over what cannot be read.
func (m *Mender) Protect(at *Progress) (more bool, err error) {
	p := m.pager
	if nextIn(p.tables[Directory].Unprotected, &at.directory) {
		if err := p.Reserve(DirectoryCopy, at.directory); err != nil {
			return true, err
		}
		if _, err := m.rewriteFromMemory(Directory, at.directory); err != nil {
			return true, err
		}
		at.directory++
		return true, nil
	}
	if !nextIn(p.tables[Parity].Unprotected, &at.parity) {
		return false, nil
	}
	if err = p.recomputeParity(stripe(at.parity)); err == nil {
		at.parity++
	}
	return true, err
}

// nextIn advances n to a member of the set, if there is one.
func nextIn(set core.Bitset, n *uint64) bool {
	for *n < uint64(len(set))*8 && !set.Has(*n) {
		*n++
	}
	return set.Has(*n)
}
