package dedup

import "fmt"

// nodeID numbers a page of the maps table. Zero is a subtree of holes.
type nodeID uint32

// lostNode is a subtree that a repair could not recover. Its blocks fail to
// read until they are written or discarded.
const lostNode = ^nodeID(0)

func (n nodeID) stored() bool { return n != 0 && n != lostNode }

// nodeState is the part of the node allocator that the superblock keeps.
type nodeState struct {
	Last  nodeID `json:"last"` // highest node ever used
	Free  nodeID `json:"free"` // head of the free list
	InUse int64  `json:"in_use"`
}

// Space for nodes is set aside early, so that discards and duplicate writes
// go on when the filesystem fills. Discards may use what writes may not.
const (
	spareNodesWanted  = 1024
	spareNodesToWrite = 64
	spareNodesToUnmap = 2 * mapHeight
)

// nodeTable allocates map nodes and counts the parents and volumes that point
// at each. A node's word holds its references in the low half or, while it is
// free, the next free node in the high half. It requires Pool.mu.
type nodeTable struct {
	nodeState
	pager *pager
}

func (t *nodeTable) word(n nodeID) (uint64, error) {
	p, err := t.pager.get(tableNodeRefs, uint64(n)/pageWords)
	if err != nil {
		return 0, err
	}
	return p.word(uint64(n) % pageWords), nil
}

func (t *nodeTable) setWord(n nodeID, w uint64) error {
	p, err := t.pager.modify(tableNodeRefs, uint64(n)/pageWords)
	if err == nil {
		p.setWord(uint64(n)%pageWords, w)
	}
	return err
}

func (t *nodeTable) refs(n nodeID) (uint64, error) {
	w, err := t.word(n)
	if err == nil && (w == 0 || w>>32 != 0) {
		err = fmt.Errorf("metadata is %w: map node %d is used but free", ErrDamaged, n)
	}
	return w, err
}

func (t *nodeTable) retain(n nodeID) error {
	if !n.stored() {
		return nil
	}
	refs, err := t.refs(n)
	if err != nil {
		return err
	}
	return t.setWord(n, refs+1)
}

// release drops a reference. With the last one the node must be empty.
func (t *nodeTable) release(n nodeID) error {
	refs, err := t.refs(n)
	if err != nil {
		return err
	}
	if refs > 1 {
		return t.setWord(n, refs-1)
	}
	err = t.setWord(n, uint64(t.Free)<<32)
	t.Free = n
	t.InUse--
	return err
}

// allocate returns an empty node with one reference.
func (t *nodeTable) allocate() (nodeID, *page, error) {
	n := t.Free
	if n == 0 {
		t.Last++
		n = t.Last
	} else {
		w, err := t.word(n)
		if err != nil {
			return 0, nil, err
		}
		if uint32(w) != 0 {
			return 0, nil, fmt.Errorf("metadata is %w: map node %d is free but used", ErrDamaged, n)
		}
		t.Free = nodeID(w >> 32)
	}
	t.InUse++
	if err := t.setWord(n, 1); err != nil {
		return 0, nil, err
	}
	p, err := t.pager.blank(tableMaps, uint64(n))
	return n, p, err
}

// reserve makes sure that this many more nodes have space on disk.
func (t *nodeTable) reserve(spare int64) error {
	maps := t.pager.tables[tableMaps]
	available := func() int64 { return int64(maps.reserved) - 1 - t.InUse }
	if available() >= spareNodesWanted {
		return nil
	}
	pages := uint64(t.InUse) + spareNodesWanted + groupPages
	if pages >= uint64(lostNode) {
		return fmt.Errorf("%w: no map nodes are left", ErrNoSpace)
	}
	err := t.pager.tables[tableNodeRefs].reserve((pages+groupPages)/pageWords + 1)
	if err == nil {
		err = maps.reserve(pages)
	}
	if available() < spare {
		return err
	}
	return nil
}
