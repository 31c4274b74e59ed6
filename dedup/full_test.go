package dedup

import (
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/testkit/assert"
)

func TestFullPool(t *testing.T) {
	for name, fill := range map[string]func(*testing.T) *rig{
		"limit": func(t *testing.T) *rig { return newRig(t, Options{MaxData: 12 << 20}) },
		"host filesystem": func(t *testing.T) *rig {
			r := newRig(t, Options{})
			r.disk.SetRoom(space.HostReserve + 14<<20)
			return r
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := fill(t)
			v, other := r.create("v"), r.create("other")
			write(t, other, 0, distinct(1<<20, 300))
			var n int64
			for ; ; n += 16 {
				warned := r.logged("low on space")
				if _, err := v.WriteAt(distinct(int(n), 16), n*BlockSize); err != nil {
					assert.Fails(t, err, ErrNoSpace)
					assert.True(t, "warned beforehand", warned > 0)
					break
				}
			}
			r.disk.SetRoom(0) // someone else takes what was left
			assert.Equal(t, "failures logged", r.logged("no space left"), 1)

			expect(t, v, 0, distinct(0, int(n)))
			write(t, v, 100_000, distinct(0, 600))
			clone := assert.Must(r.Clone("v", "clone"))
			discard(t, clone, 5, 1)
			assert.OK(t, errors.Join(r.DeleteVolume("clone"), r.meta.Checkpoint(), r.DeleteVolume("other")))
			write(t, v, 200_000, distinct(2<<20, 250))
			discard(t, v, 1000, 100)
			write(t, v, 210_000, distinct(3<<20, 100))
			assert.OK(t, v.Flush())

			r.powerCut()
			expect(t, r.volume("v"), 200_000, distinct(2<<20, 250))
			audit(t, r.Pool)
		})
	}
}

func TestWritingResumesWhenTheHostHasRoom(t *testing.T) {
	r := newRig(t, Options{})
	v := r.create("v")
	r.disk.SetRoom(0)
	_, err := v.WriteAt(distinct(0, 1), 0)
	assert.Fails(t, err, ErrNoSpace)
	r.disk.SetRoom(1 << 30)
	write(t, v, 0, distinct(0, 1))
}

func TestDeletionNeedsNoSpareNodes(t *testing.T) {
	r := newRig(t, Options{})
	v, other := assert.Must(r.CreateVolume("v", 1<<40)), r.create("other")
	write(t, other, 0, distinct(0, 10))
	const leaves = maps.SpareNodes + 3*pager.GroupPages
	for i := range int64(leaves) {
		write(t, v, i*maps.Ways, distinct(0, 2))
	}
	clone := assert.Must(r.Clone("v", "clone"))
	r.disk.SetRoom(0)
	var err error
	for i := int64(0); i < leaves && err == nil; i++ {
		err = clone.do(Request{Op: OpDiscard, Offset: i * maps.Ways * BlockSize, Length: BlockSize}, nil)
	}
	assert.Fails(t, err, ErrNoSpace)
	discard(t, other, 0, 5)
	write(t, other, 5, make([]byte, 5*BlockSize))
	assert.OK(t, errors.Join(r.DeleteVolume("clone"), r.DeleteVolume("v")))
	assert.Equal(t, "physical blocks", r.Stats().PhysicalBlocks, 0)
}
