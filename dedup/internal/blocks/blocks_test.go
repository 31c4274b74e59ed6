package blocks

import (
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakepager"
	"vhost-dedup/internal/testkit/assert"
)

type rig struct {
	*Table
	p *fakepager.Pager
}

func newRig(t *testing.T) rig {
	t.Helper()
	p := fakepager.New(t, 64)
	table := New(p.Pager, space.New(p.Pager, nil, 0), State{})
	table.Index = index.New(1 << 20)
	t.Cleanup(table.Index.Free)
	return rig{table, p}
}

// store adds a block whose content and place follow from n.
func (r rig) store(n int) (b Block) {
	b.Location = core.At(space.FirstBlock + core.PBN(n))
	core.LE.PutUint64(b.Fingerprint[:], rand.NewPCG(uint64(n), 1).Uint64())
	r.p.Change(func() (err error) {
		if b.ID, err = r.FreeID(); err == nil {
			if _, err = r.PrepareStore(b.ID, b.Location); err == nil {
				r.Store(b)
			}
		}
		return err
	})
	return b
}

func (r rig) release(id core.BlockID) {
	r.p.Change(func() (err error) {
		if err = r.PrepareRelease(id, 1); err == nil {
			r.Release(id, true)
		}
		return err
	})
}

func TestMovedBlockKeepsItsIDAndFreesItsPlace(t *testing.T) {
	r := newRig(t)
	b := r.store(0)
	b.Location, b.Flags = core.At(1<<20), Damaged
	r.p.Change(func() (err error) {
		if err = r.PrepareSet(b); err == nil {
			r.Set(b)
		}
		return err
	})
	assert.Equal(t, "block", assert.Must(r.FindDamaged(b.Fingerprint)), b)
	twin, _, err := r.Find(b.Fingerprint)
	assert.True(t, "it is not offered for sharing", twin == 0 && err == nil)
	assert.True(t, "only its new extent is occupied", slices.Equal(slices.Collect(r.space.Occupied()), []core.PBN{1 << 20}))
	r.release(b.ID)
	assert.Equal(t, "blocks, damaged ones and places", r.Count()+r.Damaged()+r.space.Used(), 0)
}

func TestIDsComeInRunsAndAreReused(t *testing.T) {
	r := newRig(t)
	for n := range RangeIDs {
		assert.Equal(t, "ID", r.store(n).ID, FirstID+core.BlockID(n))
	}
	// A few free ones are not worth scattering a run over.
	r.release(FirstID)
	assert.Equal(t, "ID", r.store(0).ID, FirstID+RangeIDs)

	// But they serve when the tables cannot grow.
	r.p.Disk.SetRoom(0)
	for n := RangeIDs; r.store(n).ID != FirstID; n++ {
		assert.True(t, "still within the pages that have space", n < 3*pager.GroupPages*PerPage)
	}
	r.p.Disk.SetRoom(1 << 30)
	for id := range core.BlockID(RangeIDs / 2) {
		r.release(1000 + id)
	}
	assert.Equal(t, "ID", r.store(1<<20).ID, 1000)
}
