package dedup

import (
	"errors"

	"vhost-dedup/internal/base/offheap"
)

// dataWeight is the progress for reading a block, against one for auditing it.
const dataWeight = 50

// verifyData reads every stored block, an extent at a time.
func (c *checker) verifyData() error {
	buf, err := offheap.Make[byte](extentBytes)
	if err != nil {
		return err
	}
	defer offheap.Free(buf)
	for e := range c.allocator.extents(0, func(r *region) uint64 { return r.occupied }) {
		// After a failed read the blocks fail to verify, and are read one by one.
		if _, err := c.device.ReadAt(buf, e.first().offset()); err != nil {
			clear(buf)
		}
		checked, err := c.verifyExtent(e, buf)
		if err != nil {
			return err
		}
		c.done += checked * (dataWeight - 1)
		if err := c.advance(checked); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) verifyExtent(e extentID, content []byte) (checked int64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for b := e.first(); b < (e + 1).first(); b++ {
		if err := c.admitLocked(); err != nil {
			return 0, err
		}
		entry, err := c.blocks.get(b)
		if errors.Is(err, ErrDamaged) || err == nil && entry.refs == 0 {
			continue // the audit has reported a damaged page
		}
		if err != nil {
			return 0, err
		}
		checked++
		block := content[(b - e.first()).offset():][:BlockSize]
		if entry.flags&blockDamaged != 0 || c.Fingerprint(block) != entry.fingerprint {
			_ = c.rereadLocked(b, entry, block) // marks the block, and nameDamage reports it
		}
	}
	err = c.writeJournalLocked()
	c.at = c.journal.point()
	return checked, err
}

// nameDamage lists the ranges of every volume that cannot be read.
func (c *checker) nameDamage() error {
	n := damageNamer{checker: c, sound: map[nodeID]bool{}}
	for _, v := range c.sortedVolumes() {
		if n.volume = &v.state; !v.state.hidden() {
			if _, err := n.visit(v.state.Root.Node, mapHeight-1, 0); err != nil {
				return err
			}
		}
	}
	return nil
}

type damageNamer struct {
	*checker
	volume *volumeState
	sound  map[nodeID]bool // shared subtrees need one visit only
}

// visit reports the damage under a node whose first block is base, and
// whether there was none.
func (n *damageNamer) visit(node nodeID, level int, base lbn) (sound bool, err error) {
	if node == 0 || n.sound[node] {
		return true, nil
	}
	var p page
	if node != lostNode {
		var cached *page
		if cached, err = n.pager.get(tableMaps, uint64(node)); err == nil {
			p = *cached
		}
	}
	if node == lostNode || errors.Is(err, ErrDamaged) {
		n.add(span{base, base + childSpan[level]*pageWords})
		return false, nil
	}
	sound = err == nil
	for i := uint64(0); i < pageWords && err == nil; i++ {
		at := base + lbn(i)*childSpan[level]
		var ok bool
		if level > 0 {
			ok, err = n.visit(p.child(i).Node, level-1, at)
		} else if ok = n.readable(mapEntry(p.word(i))); !ok {
			n.add(span{at, at + 1})
		}
		sound = sound && ok
	}
	n.sound[node] = sound
	return sound, errors.Join(err, n.ctx.Err())
}

func (n *damageNamer) readable(e mapEntry) bool {
	if !e.stored() || n.blocks.damaged == 0 && len(n.report.Problems) == 0 {
		return e != lostEntry
	}
	entry, err := n.blocks.get(pbn(e))
	return err == nil && entry.refs > 0 && entry.flags&blockDamaged == 0
}

func (n *damageNamer) add(r span) {
	off, end := int64(r.lo)*BlockSize, min(int64(r.hi)*BlockSize, n.volume.Size)
	list := n.report.Damaged
	switch last := len(list) - 1; {
	case off >= end:
	case last >= 0 && list[last].Volume == n.volume.Name && list[last].Offset+list[last].Length == off:
		list[last].Length += end - off
	case len(list) < maxFindings:
		n.report.Damaged = append(n.report.Damaged, DamagedRange{n.volume.Name, off, end - off})
	}
}
