package check

import (
	"bytes"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// A unit is the blocks of one page of locations, and of three pages of entries.
const (
	unitIDs   = pager.PageWords
	unitPages = unitIDs / blocks.PerPage
)

// blockAudit derives the block table's counts and the space map from the leaves.
type blockAudit struct {
	*checker
	state   blocks.State
	used    core.Bitset                       // by PBN
	packs   []byte                            // by PBN: the packed blocks in it
	nowhere int                               // blocks without a location
	moved   map[core.BlockID]core.Fingerprint // see journalled
	buffer  []byte                            // an extent, aligned
}

// auditBlocks counts references for one window of blocks at a time, to stay
// within the memory that it was given.
func (c *checker) auditBlocks(leaves []maps.NodeID) error {
	end := core.CeilDiv(c.Blocks.End(), unitIDs) * unitIDs
	window := min(max(core.BlockID(c.options.Memory/8/unitIDs), 1<<10)*unitIDs, end+unitIDs)
	refs, errRefs := offheap.Make[uint64](int(window))
	defer offheap.Free(refs)
	used, errUsed := offheap.Make[byte](c.Space.Regions()*space.RegionBlocks/8 + 1)
	defer offheap.Free(used)
	packs, errPacks := offheap.Make[byte](c.Space.Regions()*space.RegionBlocks + space.PacksPerPage)
	defer offheap.Free(packs)
	buffer, errBuffer := offheap.Make[byte](space.ExtentBytes)
	defer offheap.Free(buffer)
	if err := errors.Join(errRefs, errUsed, errPacks, errBuffer); err != nil {
		return err
	}
	if c.total += int64(end); c.options.Data && c.done == 0 {
		c.total += c.Blocks.Count() * dataWeight
	}

	stored := c.Blocks.State()
	a := &blockAudit{checker: c, state: blocks.State{InUse: make([]uint16, len(stored.InUse))}, used: used, packs: packs, buffer: buffer}
	for first := core.BlockID(0); first < end; first += window {
		if err := c.countRefs(leaves, first, refs); err != nil {
			return err
		}
		for id := first; id < min(first+window, end); id += unitIDs {
			if err := errors.Join(a.auditUnit(id, refs[id-first:][:unitIDs]), c.advance(unitIDs)); err != nil {
				return err
			}
		}
	}
	if a.nowhere > 0 && c.options.Repair {
		if err := a.findLost(); err != nil {
			return err
		}
	}
	if a.state.Damaged != stored.Damaged || !slices.Equal(a.state.InUse, stored.InUse) {
		if c.found("the counts of stored and of damaged blocks are wrong"); c.options.Repair {
			c.Blocks.Restore(a.state)
		}
	}
	if err := a.auditPacks(); err != nil {
		return err
	}
	return a.auditSpace()
}

func (c *checker) countRefs(leaves []maps.NodeID, first core.BlockID, refs []uint64) error {
	offheap.Clear(refs)
	for _, leaf := range leaves {
		p, err := c.Pager.Get(pager.Maps, uint64(leaf))
		if err != nil {
			return err
		}
		for i := range uint64(maps.Ways) {
			if id := maps.Entry(p.Word(i)).Block(); id >= max(first, blocks.FirstID) && id < min(first+core.BlockID(len(refs)), c.Blocks.End()) {
				refs[id-first]++
			}
		}
	}
	return c.ctx.Err()
}

// locationsPage is a page of locations as it is, and as it should be.
type locationsPage struct {
	stored, right pager.Page
	damage        error
}

func (a *blockAudit) auditUnit(first core.BlockID, refs []uint64) (err error) {
	n := uint64(first / unitIDs)
	var locations locationsPage
	if locations.stored, locations.damage, err = a.read(pager.Locations, n); err != nil {
		return err
	}
	for i := range core.BlockID(unitPages) {
		if err := a.auditEntries(first+i*blocks.PerPage, refs[i*blocks.PerPage:][:blocks.PerPage], &locations); err != nil {
			return err
		}
	}
	switch {
	case locations.damage != nil:
		a.found("%v; a repair looks for its blocks by their fingerprints", locations.damage)
	case !bytes.Equal(locations.stored.Body(), locations.right.Body()):
		a.found("blocks %d to %d: their locations disagree with the maps", first, first+unitIDs-1)
	default:
		return nil
	}
	return a.replace(pager.Locations, n, &locations.right)
}

// auditEntries checks the page that begins with block first.
func (a *blockAudit) auditEntries(first core.BlockID, refs []uint64, locations *locationsPage) error {
	n := uint64(first) / blocks.PerPage
	stored, damage, err := a.read(pager.Blocks, n)
	if err != nil {
		return err
	}
	var right pager.Page
	unknown := 0
	for i, want := range refs {
		id := first + core.BlockID(i)
		e := blocks.ReadEntry(&stored, id)
		if a.generous && id < a.Blocks.End() {
			want = max(want, e.Refs)
		}
		if want == 0 {
			continue
		}
		// The location of a block that was freed may be another's by now.
		word := locations.stored.Word(uint64(id % unitIDs))
		at := core.Decode(word, id)
		if locations.damage != nil || e.Refs == 0 && damage == nil || !a.take(at) {
			word, at = uint64(core.Nowhere), core.Nowhere
			a.nowhere++
		}
		if e.Refs == 0 {
			unknown++
			if e, err = a.rehash(id, at); err != nil {
				return err
			}
		}
		if e.Refs = want; at == core.Nowhere {
			e.Flags |= blocks.Damaged
		}
		blocks.WriteEntry(&right, id, e)
		locations.right.SetWord(uint64(id%unitIDs), word)
		a.state.Damaged += int64(e.Flags & blocks.Damaged)
		a.state.InUse[id/blocks.RangeIDs]++
	}
	switch last := first + blocks.PerPage - 1; {
	case unknown > 0 && a.Unverified:
		a.found("blocks %d to %d: %d fingerprints are lost; a repair gives those blocks up, since the data is in doubt", first, last, unknown)
	case unknown > 0:
		a.found("blocks %d to %d: %d fingerprints are lost; a repair takes them from the data, unverified", first, last, unknown)
	case damage != nil:
		a.found("%v", damage)
	case bytes.Equal(stored.Body(), right.Body()):
		return nil
	case locations.damage == nil:
		a.found("blocks %d to %d: reference counts disagree with the maps", first, last)
	}
	return a.replace(pager.Blocks, n, &right)
}

// take notes a location as used, unless it cannot be.
func (a *blockAudit) take(at core.Location) bool {
	if !a.takes(at) {
		return false
	}
	for b := at.PBN(); b < at.End(); b++ {
		if a.used.Set(uint64(b), true); at.Packed() {
			a.packs[b]++
		}
	}
	return true
}

func (a *blockAudit) takes(at core.Location) bool {
	first, last := at.PBN(), at.End()-1
	if first < space.FirstBlock || first/space.ExtentBlocks != last/space.ExtentBlocks || last >= core.PBN(a.Space.Regions())*space.RegionBlocks {
		return false
	}
	fits := func(b core.PBN) bool { return !a.used.Has(uint64(b)) || at.Packed() && a.packs[b] > 0 }
	return fits(first) && fits(last)
}

// rehash makes an entry for a mapped block that has none.
func (a *blockAudit) rehash(id core.BlockID, at core.Location) (blocks.Entry, error) {
	lost := blocks.Entry{Flags: blocks.Damaged}
	core.LE.PutUint64(lost.Fingerprint[:], uint64(id)) // no content will have that
	if !a.options.Repair {
		return lost, nil
	}
	// A block that has moved since the checkpoint may have left its place to another.
	if fp, known, err := a.journalled(id); known || err != nil {
		return blocks.Entry{Fingerprint: fp}, err
	}
	// Data that is in doubt cannot vouch for itself.
	if at == core.Nowhere || a.Unverified {
		return lost, nil
	}
	fp, found, err := a.Bytes.Identify(at)
	if !found {
		return lost, err
	}
	return blocks.Entry{Fingerprint: fp}, nil
}

func (a *blockAudit) auditPacks() error {
	for n := range uint64(len(a.packs) / space.PacksPerPage) {
		var right pager.Page
		copy(right.Body(), a.packs[n*space.PacksPerPage:])
		stored, damage, err := a.read(pager.Packs, n)
		if err != nil {
			return err
		}
		if damage != nil || !bytes.Equal(stored.Body(), right.Body()) {
			a.found("page %d of the counts of packed blocks is unreadable or disagrees with the maps", n)
			if err := errors.Join(a.replace(pager.Packs, n, &right), a.advance(0)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *blockAudit) auditSpace() error {
	for n := range uint64(a.Space.Regions()) {
		var right pager.Page
		copy(right.Body(), a.used[n*space.RegionBlocks/8:][:space.RegionBlocks/8])
		same, err := a.Space.Matches(n, &right)
		if same {
			continue
		}
		if err != nil && !errors.Is(err, core.ErrDamaged) {
			return err
		}
		if a.found("the space map of the data from %d MiB on is unreadable or disagrees with the maps", n*space.RegionBlocks/space.ExtentBlocks); a.options.Repair {
			if err := errors.Join(a.Space.Rebuild(n, &right), a.advance(0)); err != nil {
				return err
			}
		}
	}
	return nil
}
