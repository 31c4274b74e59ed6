package dedup

import (
	"bytes"
	"errors"
	"fmt"

	"vhost-dedup/internal/base/offheap"
)

// windowUnit is a number of blocks that ends on a page of both the block table
// and the space table.
const windowUnit = regionBlocks * blocksPerPage / 2

// auditBlocks checks the block table and the space map against the leaves.
// References are counted for one window of blocks at a time, to stay within
// the memory that the index would have.
func (c *checker) auditBlocks(leaves []nodeID) error {
	end := pbn(len(c.space.regions)) * regionBlocks
	window := min(max(pbn(c.limits.indexBytes/8)/windowUnit, 1), ceilDiv(end+1, windowUnit)) * windowUnit
	refs, err := offheap.Make[uint64](int(window))
	if err != nil {
		return err
	}
	defer offheap.Free(refs)
	c.total += int64(end)
	if c.options.Data && c.done == 0 {
		c.total += c.space.used * dataWeight
	}

	var damaged int64
	for first := pbn(0); first < end; first += window {
		if err := c.countRefs(leaves, first, refs); err != nil {
			return err
		}
		for b := first; b < min(first+window, end); b += blocksPerPage {
			n, err := c.auditBlockPage(b, refs[b-first:][:blocksPerPage])
			if err == nil {
				err = c.advance(int64(min(blocksPerPage, end-b)))
			}
			if err != nil {
				return err
			}
			damaged += n
		}
		for b := first; b < min(first+window, end); b += regionBlocks {
			if err := errors.Join(c.auditRegion(b, refs[b-first:][:regionBlocks]), c.advance(0)); err != nil {
				return err
			}
		}
	}
	if damaged != c.blocks.damaged {
		if c.found("%d blocks are marked damaged, not %d", damaged, c.blocks.damaged); c.options.Repair {
			c.blocks.damaged = damaged
		}
	}
	return nil
}

func (c *checker) countRefs(leaves []nodeID, first pbn, refs []uint64) error {
	offheap.Clear(refs)
	for _, leaf := range leaves {
		p, err := c.pager.get(tableMaps, uint64(leaf))
		if err != nil {
			return err
		}
		for i := range uint64(pageWords) {
			if e := mapEntry(p.word(i)); e.stored() && uint64(pbn(e)-first) < uint64(len(refs)) {
				refs[pbn(e)-first]++
			}
		}
	}
	return c.ctx.Err()
}

// auditBlockPage checks the page that begins with block first, and returns how
// many of its blocks are marked damaged.
func (c *checker) auditBlockPage(first pbn, refs []uint64) (damaged int64, err error) {
	n := uint64(first) / blocksPerPage
	var stored, right page
	cached, errPage := c.pager.get(tableBlocks, n)
	if errPage == nil {
		stored = *cached
	} else if !errors.Is(errPage, ErrDamaged) {
		return 0, errPage
	}
	unknown := 0
	for i, want := range refs {
		b := first + pbn(i)
		e := stored.blockEntry(b)
		if want == 0 {
			continue
		}
		if e.refs == 0 {
			unknown++
			if e, err = c.rehash(b); err != nil {
				return 0, err
			}
		}
		e.refs = want
		right.setBlockEntry(b, e)
		damaged += int64(e.flags & blockDamaged)
	}
	switch {
	case unknown > 0:
		c.found("blocks %d to %d: %d fingerprints are lost; a repair takes them from the data, unverified",
			first, first+blocksPerPage-1, unknown)
	case errPage != nil:
		c.found("%v", errPage)
	case !bytes.Equal(stored.body(), right.body()):
		c.found("blocks %d to %d: reference counts disagree with the maps", first, first+blocksPerPage-1)
	default:
		return damaged, nil
	}
	return damaged, c.replacePage(tableBlocks, n, &right)
}

// rehash makes an entry for a mapped block that has none.
func (c *checker) rehash(b pbn) (blockEntry, error) {
	if !c.options.Repair {
		return blockEntry{}, nil
	}
	content := c.scratch[:BlockSize]
	if err := readOrZero(c.device, content, b); err != nil {
		return blockEntry{}, fmt.Errorf("block %d %w: %w", b, errUnreadable, err)
	}
	// Zeros are never stored, so a block of them is not what was written.
	if isZero(content) {
		return blockEntry{fingerprint: Fingerprint{1}, flags: blockDamaged}, nil
	}
	return blockEntry{fingerprint: c.Fingerprint(content)}, nil
}

func (c *checker) auditRegion(first pbn, refs []uint64) error {
	n := uint64(first / regionBlocks)
	var right page
	summary := &c.space.regions[n]
	want := *summary
	want.occupied, want.used = 0, 0
	for i, count := range refs {
		if count > 0 {
			right.setWord(uint64(i/64), right.word(uint64(i/64))|1<<(i%64))
			want.occupied |= extentOf(pbn(i)).bit()
			want.used++
		}
	}
	stored, err := c.pager.get(tableSpace, n)
	if err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if err == nil && bytes.Equal(stored.body(), right.body()) && *summary == want {
		return nil
	}
	c.found("blocks %d to %d: the space map is unreadable or disagrees with the maps", first, first+regionBlocks-1)
	if c.options.Repair {
		c.space.used += int64(want.used) - int64(summary.used)
		*summary = want
	}
	return c.replacePage(tableSpace, n, &right)
}
