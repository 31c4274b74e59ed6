package catalog

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestIndexesAgreeWithASearchOfAllVolumes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	c := New(State{Next: 1})
	anyID := func() core.VolumeID {
		if all := c.All(); len(all) > 0 && random.IntN(3) > 0 {
			return all[random.IntN(len(all))].ID
		}
		return 0
	}
	for range 5000 {
		name, flags := fmt.Sprint(random.IntN(20)), []Flags{0, Staged, Dying, Kept, Kept, Kept | Dying}[random.IntN(6)]
		base, backing := anyID(), anyID()
		switch v := c.Get(anyID()); {
		case c.Named(name) != nil:
		case v == nil:
			c.Add(Volume{ID: assert.Must(c.NextID(1)), Name: name, Flags: flags, Base: base, Backing: backing})
		case random.IntN(len(c.volumes)) > 3:
			c.Remove(v.ID)
		default:
			c.Change(v, func() { v.Name, v.Flags, v.Base, v.Backing = name, flags, base, backing })
		}
		checkIndexes(t, c, name)
		checkIndexes(t, New(c.State()), name)
	}
}

func checkIndexes(t *testing.T, c *Catalog, name string) {
	t.Helper()
	assert.Equal(t, "the volume of a name", c.Named(name), c.Oldest(func(v *Volume) bool { return v.Name == name && v.Flags&Dying == 0 }))
	assert.Equal(t, "ordinary volumes", c.ordinary, len(slices.DeleteFunc(c.All(), func(v *Volume) bool { return v.Flags&Kept != 0 })))
	assert.Equal(t, "the oldest orphan", c.Orphan(), c.Oldest(func(v *Volume) bool {
		return v.Available() && c.Oldest(func(other *Volume) bool { return other != v && (other.Base == v.ID || other.Backing == v.ID) }) == nil
	}))
}
