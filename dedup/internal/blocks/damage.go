package blocks

import "vhost-dedup/dedup/internal/core"

// maxListed bounds the damaged blocks that are listed: 256 MiB of data.
const maxListed = 1 << 16

// damage counts the blocks marked Damaged, and lists them apart from the index,
// which forgets.
type damage struct {
	damaged int64
	listed  map[core.Fingerprint]core.BlockID
}

// Damaged counts the blocks that are marked so.
func (d *damage) Damaged() int64 { return d.damaged }

func (d *damage) list(id core.BlockID, e Entry) {
	if e.Flags&Damaged == 0 || len(d.listed) >= maxListed {
		return
	}
	if d.listed == nil {
		d.listed = map[core.Fingerprint]core.BlockID{}
	}
	d.listed[e.Fingerprint] = id
}

func (d *damage) recount(id core.BlockID, e Entry) {
	d.damaged += int64(e.Flags & Damaged)
	d.list(id, e)
}

func (d *damage) uncount(id core.BlockID, e Entry) {
	if e.Flags&Damaged != 0 {
		if d.damaged--; d.listed[e.Fingerprint] == id {
			delete(d.listed, e.Fingerprint)
		}
	}
}

// Suspects returns up to n damaged blocks, in no fixed order.
func (d *damage) Suspects(n int) (ids []core.BlockID) {
	for _, id := range d.listed {
		if ids = append(ids, id); len(ids) == n {
			break
		}
	}
	return ids
}

// FindDamaged returns a damaged block that content with this fingerprint can
// replace, or the zero value. The only errors are obstacles.
func (t *Table) FindDamaged(fp core.Fingerprint) (Block, error) {
	if t.damaged == 0 {
		return Block{}, nil
	}
	if b, err := t.replaceable(t.listed[fp], fp); b.ID != 0 || err != nil {
		return b, err
	}
	for id := range t.Index.Candidates(fp) {
		if b, err := t.replaceable(id, fp); b.ID != 0 || err != nil {
			return b, err
		}
	}
	return Block{}, nil
}

func (t *Table) replaceable(id core.BlockID, fp core.Fingerprint) (Block, error) {
	if id == 0 {
		return Block{}, nil
	}
	b, err := t.Get(id)
	if core.IsObstacle(err) {
		return Block{}, err
	}
	if b.Fingerprint != fp || b.Flags&(Damaged|Collides) != Damaged {
		return Block{}, nil
	}
	return b, nil
}
