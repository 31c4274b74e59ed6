package dedup

import "fmt"

// An entry of the block table is three words: the fingerprint, then 48 bits of
// references under 16 bits of flags. A free block's entry is zero.
const (
	blockEntryWords = 3
	blocksPerPage   = pageWords / blockEntryWords
	refBits         = 48
)

type blockFlags uint16

const (
	// blockDamaged: the data device does not hold the fingerprinted content.
	blockDamaged blockFlags = 1 << iota
	// blockCollides: other content has this fingerprint, so it proves nothing
	// about a copy from elsewhere.
	blockCollides
)

type blockEntry struct {
	fingerprint Fingerprint
	refs        uint64 // entries in map leaves; a shared leaf counts once
	flags       blockFlags
}

func (p *page) blockEntry(b pbn) blockEntry {
	at := uint64(b) % blocksPerPage * blockEntryWords
	tail := p.word(at + 2)
	return blockEntry{Fingerprint(p.body()[8*at:]), tail & (1<<refBits - 1), blockFlags(tail >> refBits)}
}

func (p *page) setBlockEntry(b pbn, e blockEntry) {
	at := uint64(b) % blocksPerPage * blockEntryWords
	copy(p.body()[8*at:], e.fingerprint[:])
	p.setWord(at+2, e.refs|uint64(e.flags)<<refBits)
}

// blockTable keeps the fingerprint and references of every stored block, and
// keeps the space map and the index in step with them. It requires Pool.mu.
type blockTable struct {
	pager   *pager
	space   *space
	index   *index
	damaged int64
	work    int64 // references changed since the last checkpoint began
}

func (t *blockTable) get(b pbn) (blockEntry, error) {
	p, err := t.pager.get(tableBlocks, uint64(b)/blocksPerPage)
	if err != nil {
		return blockEntry{}, err
	}
	return p.blockEntry(b), nil
}

// edit returns a block's entry and page, if the block is in use as expected.
func (t *blockTable) edit(b pbn, inUse bool) (*page, blockEntry, error) {
	if b < firstDataBlock || b >= 1<<pbnBits {
		return nil, blockEntry{}, fmt.Errorf("metadata is %w: block %d is out of range", ErrDamaged, b)
	}
	p, err := t.pager.modify(tableBlocks, uint64(b)/blocksPerPage)
	if err != nil {
		return nil, blockEntry{}, err
	}
	e := p.blockEntry(b)
	if (e.refs > 0) != inUse {
		return nil, blockEntry{}, fmt.Errorf("metadata is %w: block %d has an unexpected %d references", ErrDamaged, b, e.refs)
	}
	t.work++
	return p, e, nil
}

// store gives a free block its content and first reference.
func (t *blockTable) store(b pbn, fp Fingerprint) error {
	p, _, err := t.edit(b, false)
	if err != nil {
		return err
	}
	p.setBlockEntry(b, blockEntry{fingerprint: fp, refs: 1})
	t.index.add(fp, b)
	return t.space.occupy(b)
}

func (t *blockTable) retain(b pbn) error {
	p, e, err := t.edit(b, true)
	if err != nil {
		return err
	}
	e.refs++
	p.setBlockEntry(b, e)
	return nil
}

// release drops a reference, and frees the block with its last one.
func (t *blockTable) release(b pbn) error {
	p, e, err := t.edit(b, true)
	if err != nil {
		return err
	}
	if e.refs--; e.refs > 0 {
		p.setBlockEntry(b, e)
		return nil
	}
	p.setBlockEntry(b, blockEntry{})
	t.damaged -= int64(e.flags & blockDamaged)
	t.index.remove(e.fingerprint, b)
	return t.space.vacate(b)
}

func (t *blockTable) setFlags(b pbn, flags blockFlags) error {
	p, e, err := t.edit(b, true)
	if err != nil {
		return err
	}
	t.damaged += int64(flags&blockDamaged) - int64(e.flags&blockDamaged)
	e.flags = flags
	p.setBlockEntry(b, e)
	return nil
}

// find returns a stored block with this fingerprint, or zero. The index only
// suggests; a suggestion that cannot be confirmed costs space, not correctness.
func (t *blockTable) find(fp Fingerprint) (pbn, blockEntry) {
	for b := range t.index.candidates(fp) {
		if e, err := t.get(b); err == nil && e.refs > 0 && e.fingerprint == fp {
			return b, e
		}
	}
	return 0, blockEntry{}
}
