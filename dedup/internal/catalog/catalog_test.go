package catalog

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/testkit/assert"
)

func TestIndexesAgreeWithASearchOfAllVolumes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	c := load(t, State{Next: 1}, &fakeTable{})
	anyID := func() core.VolumeID {
		if all := c.All(); len(all) > 0 && random.IntN(3) > 0 {
			return all[random.IntN(len(all))].ID
		}
		return 0
	}
	for i := range 5000 {
		name, flags := fmt.Sprint(random.IntN(20)), []Flags{0, Private, Staged, Dying, Kept, Kept, Kept | Dying}[random.IntN(7)]
		base, backing := anyID(), anyID()
		switch v := c.Get(anyID()); {
		case c.Named(name) != nil:
		case v == nil:
			c.Add(Volume{ID: assert.Must(c.NextID(1)), Name: name, Serial: uint64(i + 1), Ref: fmt.Sprint(i % 3), Flags: flags, Base: base, Backing: backing})
		case i%5 == 0:
			c.SetRoot(v, maps.Subtree{Node: 1, Mapped: int64(i)})
		case random.IntN(len(c.volumes)) > 3:
			c.Remove(v.ID)
		default:
			c.Change(v, func() { v.Name, v.Flags, v.Base, v.Backing = name, flags, base, backing })
		}
		checkIndexes(t, c, name)
	}
}

func checkIndexes(t *testing.T, c *Catalog, name string) {
	t.Helper()
	search := func(matches func(*Volume) bool) *Volume { return c.oldest(c.order, matches) }
	assert.Equal(t, "the volume of a name", c.Named(name), search(func(v *Volume) bool { return v.Name == name && v.Flags&Dying == 0 }))
	assert.Equal(t, "the oldest orphan", c.Orphan(), search(func(v *Volume) bool {
		return v.Available() && search(func(other *Volume) bool { return other != v && (other.Base == v.ID || other.Backing == v.ID) }) == nil
	}))
	var ordinary, mapped int64
	var private []core.VolumeID
	for _, v := range c.All() {
		if v.Flags&Kept == 0 {
			ordinary, mapped = ordinary+1, mapped+v.Root.Mapped
		}
		if v.Flags&Private != 0 {
			private = append(private, v.ID)
		}
		assert.Equal(t, "found by its serial", c.WithSerial(v.Serial) == v, v.Flags&(Kept|Dying) == 0)
		assert.Equal(t, "found by its reference", c.WithRef(v.Ref, func(other *Volume) bool { return other == v }) == v, v.Flags&Kept != 0)
		assert.Equal(t, "its oldest dependent", c.Dependent(v.ID), search(func(other *Volume) bool { return other.Backing == v.ID }))
	}
	assert.Equal(t, "volumes, ordinary ones and their blocks", [...]int64{int64(len(c.volumes)), int64(c.ordinary), c.Mapped()}, [...]int64{int64(len(c.All())), ordinary, mapped})
	assert.True(t, "the private volumes", slices.Equal(c.Private(), private))
}
