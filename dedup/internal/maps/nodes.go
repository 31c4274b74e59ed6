package maps

import (
	"fmt"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/pager"
)

// NodeID numbers a page of the maps table. Zero is a subtree of holes.
type NodeID uint32

// The markers are subtrees whose entries are all Lost, or all Absent.
const (
	LostNode   = ^NodeID(0)
	AbsentNode = LostNode - 1
)

// Stored reports whether the node has a page.
func (n NodeID) Stored() bool { return n != 0 && n < AbsentNode }

func (n NodeID) marker() bool { return n >= AbsentNode }

// filler is every word of a node that has no page.
func (n NodeID) filler(level int) uint64 {
	switch {
	case level > 0 || n == 0:
		return uint64(n)
	case n == LostNode:
		return uint64(Lost)
	}
	return uint64(Absent)
}

// State is what the superblock keeps of the nodes.
type State struct {
	Last  NodeID `json:"last"` // highest node ever used
	InUse int64  `json:"in_use"`
	// Displaced is set once a repair has put nodes at other offsets. Until then, all that share a node have it at the same.
	Displaced bool `json:"displaced,omitempty"`
	// Recounting is set while a repair has added references that it is yet to count. Nothing else may use the pool then.
	Recounting bool `json:"recounting,omitempty"`
}

// Space for nodes is set aside early, so that discards and duplicate writes go
// on when the filesystem fills. Discards may use what writes may not.
const (
	SpareNodes     = 1024
	sparesOfWrites = 64
)

// Nodes allocates map nodes, lowest first so that the file can shrink, and
// counts the parents and volumes that point at each. That count is the low half
// of the node's word; format 1 kept a free list in the high half.
type Nodes struct {
	State
	// Freed counts the nodes that were freed, for its owner to reset.
	Freed int64
	// Sound are the nodes below which a running scrub has found no damage. One that is freed leaves the set.
	Sound core.Bitset

	pager   *pager.Pager
	full    core.Bitset // pages of counts known to have no free node
	ready   []NodeID    // prepared for allocate
	changes uint64      // of any count
}

func refsPage(n NodeID) uint64 { return uint64(n) / pager.PageWords }

func refsIn(p *pager.Page, n NodeID) uint32 { return uint32(p.Word(uint64(n) % pager.PageWords)) }

// Refs returns the references to a node in use.
func (t *Nodes) Refs(n NodeID) (uint32, error) { return t.usedRefs(t.pager.Get, n) }

func (t *Nodes) holdRefs(n NodeID) (uint32, error) { return t.usedRefs(t.pager.Hold, n) }

func (t *Nodes) usedRefs(get func(pager.Table, uint64) (pager.Ref, error), n NodeID) (uint32, error) {
	p, err := get(pager.NodeRefs, refsPage(n))
	if err != nil {
		return 0, err
	}
	refs := refsIn(p.Page, n)
	if refs == 0 {
		return 0, core.Damagef("map node %d is used but free", n)
	}
	return refs, nil
}

func (t *Nodes) heldRefs(n NodeID) uint32 {
	return refsIn(t.pager.Peek(pager.NodeRefs, refsPage(n)), n)
}

func (t *Nodes) setRefs(n NodeID, refs uint32) {
	t.pager.Edit(pager.NodeRefs, refsPage(n)).SetWord(uint64(n)%pager.PageWords, uint64(refs))
	t.changes++
}

// PrepareShare holds the count of a subtree's first node.
func (t *Nodes) PrepareShare(n NodeID) (err error) {
	if n.Stored() {
		_, err = t.holdRefs(n)
	}
	return err
}

// Share adds a reference to a subtree.
func (t *Nodes) Share(n NodeID) {
	if n.Stored() {
		t.setRefs(n, t.heldRefs(n)+1)
	}
}

// release drops a reference. With the last one the node must be empty.
func (t *Nodes) release(n NodeID) {
	refs := max(t.heldRefs(n), 1) - 1
	if t.setRefs(n, refs); refs == 0 {
		t.InUse--
		t.Freed++
		t.full.Set(refsPage(n), false)
		t.Sound.Set(uint64(n), false)
	}
}

// Restore replaces the state, after the pages were changed behind its back.
func (t *Nodes) Restore(state State) {
	t.State, t.full = state, nil
	t.changes++
}

// Wanted is the number of pages that the maps table should have space for.
func (t *Nodes) Wanted() int64 { return 1 + t.InUse + SpareNodes }

// Reserve sets space aside for SpareNodes, and some more while it is at it.
func (t *Nodes) Reserve() (err error) {
	lacking := t.Wanted() - t.pager.ReservedPages(pager.Maps)
	if lacking <= 0 {
		return nil
	}
	for n := uint64(0); lacking > -2*pager.GroupPages; n += pager.GroupPages {
		if n+pager.GroupPages >= uint64(AbsentNode) {
			return fmt.Errorf("%w: no map nodes are left", core.ErrNoSpace)
		}
		if !t.pager.Reserved(pager.Maps, n) {
			lacking -= pager.GroupPages
			err = core.Worse(err, core.Worse(t.pager.Reserve(pager.NodeRefs, refsPage(NodeID(n))), t.pager.Reserve(pager.Maps, n)))
		}
	}
	return err
}

// prepareNodes finds and holds n free nodes, if that leaves some spare.
func (t *Nodes) prepareNodes(n int, spare int64) error {
	if t.ready = t.ready[:0]; n == 0 {
		return nil
	}
	err := t.Reserve()
	if core.IsObstacle(err) || err != nil && t.pager.ReservedPages(pager.Maps)-1-t.InUse < spare+int64(n) {
		return err
	}
	for page := uint64(0); len(t.ready) < n; page++ {
		if page > refsPage(t.Last+4*SpareNodes) {
			return core.Damagef("no map node is free, although %d are in use", t.InUse)
		}
		// A page that cannot be read offers nothing.
		if err := t.takeFrom(page, n); core.IsObstacle(err) {
			return err
		}
	}
	return nil
}

func (t *Nodes) takeFrom(page uint64, n int) error {
	if t.full.Has(page) {
		return nil
	}
	p, err := t.pager.Get(pager.NodeRefs, page)
	if err != nil {
		return err
	}
	full := true
	for node := NodeID(max(page*pager.PageWords, 1)); refsPage(node) == page && len(t.ready) < n; node++ {
		if refsIn(p.Page, node) != 0 {
			continue
		}
		if full = false; !t.pager.Reserved(pager.Maps, uint64(node)) {
			continue
		}
		if err := t.pager.Keep(p); err != nil {
			return err
		}
		if _, err := t.pager.HoldAny(pager.Maps, uint64(node)); err != nil {
			return err
		}
		t.ready = append(t.ready, node)
	}
	t.full.Set(page, full)
	return nil
}

// allocate returns a node with one reference, whose page the caller overwrites.
func (t *Nodes) allocate() NodeID {
	n := t.ready[0]
	t.ready = t.ready[:copy(t.ready, t.ready[1:])]
	t.Last = max(t.Last, n)
	t.InUse++
	t.setRefs(n, 1)
	return n
}

// Sweep blanks a node's page if it is free and was written, as format 1 and
// repairs leave them. The next checkpoint can then give its space back.
func (t *Nodes) Sweep(n NodeID) error {
	if !t.pager.Written(pager.Maps, uint64(n)) {
		return nil
	}
	p, err := t.pager.Get(pager.NodeRefs, refsPage(n))
	if err != nil || refsIn(p.Page, n) != 0 {
		return err
	}
	t.Freed++
	return t.pager.Replace(pager.Maps, uint64(n), new(pager.Page))
}
