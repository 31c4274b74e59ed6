package pager

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
)

// A page is edited only once its group has space in the file, so that a
// checkpoint never meets a full filesystem.

// needs yields the tables and groups that a checkpoint writes to once page n has changed. The
// page's own group comes last, so that it does not count as reserved if the others are refused.
func (p *Pager) needs(t Table, n uint64) iter.Seq[key] {
	return func(yield func(key) bool) {
		mirrored := func(n uint64) bool {
			return yield(keyOf(Directory, n/GroupPages)) && (p.tables[Directory].Unprotected.Has(n) || yield(keyOf(DirectoryCopy, n/GroupPages)))
		}
		vouched := func(t Table, n uint64) bool { return mirrored(directoryPage(t, n)) && yield(keyOf(t, n/GroupPages)) }
		switch {
		case t == DirectoryCopy:
			yield(keyOf(t, n/GroupPages))
		case t == Directory:
			mirrored(n)
		case !t.hasParity() || p.unprotected(stripeOf(t, n)) || vouched(Parity, ParityOf(t, n)):
			vouched(t, n)
		}
	}
}

// Reserved reports whether page n can be edited without asking for space.
func (p *Pager) Reserved(t Table, n uint64) bool {
	for k := range p.needs(t, n) {
		if !p.tables[k.table()].reserved.Has(k.number()) {
			return false
		}
	}
	return true
}

// ReservedPages counts the pages of a table that have space.
func (p *Pager) ReservedPages(t Table) int64 { return p.tables[t].reservedGroups * GroupPages }

// Starved reports whether the filesystem has refused this operation space.
func (p *Pager) Starved() bool { return p.loader != nil && p.loader.starved != nil }

// Reserve makes sure that page n has space.
func (p *Pager) Reserve(t Table, n uint64) error {
	if p.Reserved(t, n) {
		return nil
	}
	if p.Starved() {
		return p.loader.starved
	}
	for k := range p.needs(t, n) {
		switch table := p.tables[k.table()]; {
		case table.reserved.Has(k.number()):
		case p.Alone:
			// Replay and repair cannot be refused. A power cut may have undone the
			// space that they had, so what there is must go to the pages that they write.
			p.owed = append(p.owed, k)
			table.setReserved(k.number(), true)
		case p.loader != nil && !slices.Contains(p.loader.unreserved, k):
			p.loader.unreserved = append(p.loader.unreserved, k)
		}
	}
	if p.Alone {
		return nil
	}
	return ErrWait
}

// Share ends Alone, and sets aside the space that was only promised until now.
// It is called without the lock.
func (p *Pager) Share() {
	slices.SortFunc(p.owed, func(a, b key) int { return cmp.Compare(p.spare(a), p.spare(b)) })
	for _, k := range p.owed {
		if t := p.tables[k.table()]; t.allocate(k.number(), 1) != nil {
			t.setReserved(k.number(), false)
		}
	}
	p.Alone, p.owed = false, nil
}

// spare is 1 for a group of which no page is in memory, and otherwise 0.
func (p *Pager) spare(group key) int {
	for n := range uint64(GroupPages) {
		if p.Peek(group.table(), group.number()*GroupPages+n) != nil {
			return 0
		}
	}
	return 1
}

func (t *table) allocate(group, n uint64) error {
	if err := t.file.Allocate(int64(group)*groupBytes, int64(n)*groupBytes); err != nil {
		return fmt.Errorf("set space aside for metadata: %w", core.AsNoSpace(err))
	}
	return nil
}

func (t *table) setReserved(group uint64, on bool) {
	if was := t.reserved.Has(group); on && !was {
		t.reservedGroups++
	} else if was && !on {
		t.reservedGroups--
	}
	t.reserved.Set(group, on)
	t.taken.Set(group, on)
}

// reserveGroups is called without the lock.
func (p *Pager) reserveGroups(t *table, first, n uint64) error {
	p.spaceMu.Lock()
	defer p.spaceMu.Unlock()
	if err := t.allocate(first, n); err != nil {
		return err
	}
	p.lock.Lock()
	defer p.lock.Unlock()
	for group := first; group < first+n; group++ {
		t.setReserved(group, true)
	}
	return nil
}

// ReserveWritten sets space aside for the pages that exist, which a sparse copy
// of the files has lost. What it cannot get is asked for again when a page is
// held. It comes before any other use, without the lock.
func (p *Pager) ReserveWritten() {
	_ = p.reserveGroups(p.tables[Directory], 0, directoryGroups(p.states())) // no page can be written without it
	if p.tables[Directory].Unprotected.Empty() {
		_ = p.reserveGroups(p.tables[DirectoryCopy], 0, directoryGroups(p.states()))
	}
	for _, id := range [...]Table{Parity, Entries, Packs, Locations, NodeRefs, Maps, Space, Blocks, Catalog, Runs} {
		t := p.tables[id]
		always := id == Space || id == Maps || id == NodeRefs || id == Entries && p.tables[Blocks].file == nil || id == Parity && !p.unprotected(stripeOf(Maps, 0))
		for first, n := range runs(p.End(id)/GroupPages+1, func(group uint64) bool { return group == 0 && always || t.Written.Word(group) != 0 }) {
			_ = p.reserveGroups(t, first, n)
		}
	}
}

func (p *Pager) states() (states [Tables]State) {
	for id, t := range p.tables {
		states[id] = t.State
	}
	return states
}

// directoryGroups returns how much of a directory these tables need.
func directoryGroups(states [Tables]State) (groups uint64) {
	for id, state := range states {
		if Table(id) != Directory {
			groups = max(groups, directoryPage(Table(id), uint64(len(state.Written))*8)/GroupPages+1)
		}
	}
	return groups
}

// ReserveDirectory sets space aside in the directory of a pool that had none. On
// a full filesystem it takes that from the spare end of the maps.
func ReserveDirectory(files [Tables]diskio.File, states [Tables]State) error {
	directory, groups := &table{file: files[Directory]}, directoryGroups(states)
	err := directory.allocate(0, groups)
	size, errSize := files[Maps].Size()
	for group := uint64(size / groupBytes); errors.Is(err, core.ErrNoSpace) && errSize == nil && group > 0; {
		if group--; states[Maps].Written.Word(group) != 0 || files[Maps].Release(int64(group)*groupBytes, groupBytes) != nil {
			break
		}
		err = directory.allocate(0, groups)
	}
	if err != nil {
		return fmt.Errorf("it needs %d KiB: %w", groups*groupBytes>>10, err)
	}
	return nil
}

// runs yields the start and length of each run of numbers below end that are wanted.
func runs(end uint64, wanted func(uint64) bool) func(func(first, n uint64) bool) {
	return func(yield func(first, n uint64) bool) {
		for first := uint64(0); first < end; first++ {
			n := uint64(0)
			for first+n < end && wanted(first+n) {
				n++
			}
			if n > 0 && !yield(first, n) {
				return
			}
			first += n
		}
	}
}

// Trim gives back the space of a table's groups that hold only zeros, from its
// end on, as long as keepLocked pages stay reserved. The caller lacks the lock,
// and keeps other checkpoints from beginning since the last one became durable.
func (p *Pager) Trim(id Table, keepLocked func() int64) error {
	p.spaceMu.Lock()
	defer p.spaceMu.Unlock()
	t := p.tables[id]
	// Only checkpoints change what is written, and only holders of spaceMu what is taken.
	var empty []uint64
	groups := uint64(len(t.taken)) * 8
	for group := max(groups, 1) - 1; group > 0; group-- {
		if t.taken.Has(group) && t.Written.Word(group) == 0 {
			empty = append(empty, group)
		}
	}
	var idle core.Bitset
	for some := range slices.Chunk(empty, GroupPages) {
		p.locked(func() {
			keep := keepLocked()
			for _, group := range some {
				if (!t.reserved.Has(group) || p.ReservedPages(id)-GroupPages >= keep) && !p.changed(id, group) {
					t.setReserved(group, false)
					idle.Set(group, true)
				}
			}
		})
	}
	for first, n := range runs(groups, idle.Has) {
		if err := t.file.Release(int64(first)*groupBytes, int64(n)*groupBytes); err != nil {
			return err
		}
	}
	return nil
}

// changed reports whether a group has a page that a checkpoint is yet to write, or the parity of pages that have space.
func (p *Pager) changed(t Table, group uint64) bool {
	for n := group * GroupPages; n < (group+1)*GroupPages; n++ {
		if p.frames[p.find(keyOf(t, n))].state != clean {
			return true
		}
		if t != Parity {
			continue
		}
		// Each of a band's four stripes looks at one of its four groups.
		of, first := stripe(n).band()
		if _, due := p.deltas[stripe(n)]; due || p.tables[of].reserved.Has(first/GroupPages+n%bandStripes) {
			return true
		}
	}
	return false
}
