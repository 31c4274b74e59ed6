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

// alignedIDs fill whole pages of every table, the former ones too.
const alignedIDs = pager.PageWords * blocks.PerPage

// blockAudit derives the block table's counts and the space map from the leaves.
type blockAudit struct {
	*checker
	state      blocks.State
	used       core.Bitset                       // by PBN
	packs      []byte                            // by PBN: the packed blocks in it
	nowhere    int                               // blocks without a location
	moved      map[core.BlockID]core.Fingerprint // see journalled
	remainders []*pager.Remainder
	buffer     []byte // an extent, aligned
}

// auditBlocks counts references for one window of blocks at a time, to stay
// within the memory that it was given.
func (c *checker) auditBlocks(leaves []maps.NodeID) error {
	end := max(c.Blocks.End(), c.Blocks.Former().To)
	window := min(max(core.BlockID(c.options.Memory/8/alignedIDs), 8)*alignedIDs, end+pager.PageWords)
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
	a := &blockAudit{checker: c, state: blocks.State{InUse: make([]uint16, len(stored.InUse)), Former: stored.Former}, used: used, packs: packs, buffer: buffer}
	for first := core.BlockID(0); first < end; first += window {
		if err := c.countRefs(leaves, first, refs); err != nil {
			return err
		}
		if err := a.auditWindow(first, min(first+window, end), refs); err != nil {
			return err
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
