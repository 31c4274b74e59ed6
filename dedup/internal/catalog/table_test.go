package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/testkit/assert"
)

type fakeTable struct {
	pages  [][]byte
	full   bool
	writes int
}

func (f *fakeTable) End() uint64                   { return uint64(len(f.pages)) }
func (f *fakeTable) Reserve(uint64) error          { return nil }
func (f *fakeTable) Read(n uint64) ([]byte, error) { return f.pages[n], nil }

func (f *fakeTable) Write(n uint64, body []byte) error {
	if f.full {
		return core.ErrNoSpace
	}
	f.pages = core.Extend(f.pages, n)
	f.pages[n] = append(bytes.Clone(body), make([]byte, pageBytes-len(body))...)
	f.writes++
	return nil
}

func load(t *testing.T, state State, table Table) *Catalog {
	t.Helper()
	c, err := Load(state, table)
	assert.OK(t, err)
	return c
}

func storeAll(c *Catalog) {
	for n, more := c.NextToStore(0); more; n, more = c.NextToStore(n + 1) {
		_ = c.Store(n)
	}
}

func contents(c *Catalog) (volumes []Volume) {
	for _, v := range c.All() {
		volumes = append(volumes, *v)
		volumes[len(volumes)-1].stored = stored{}
	}
	return volumes
}

func randomVolume(random *rand.Rand, id core.VolumeID) Volume {
	v := Volume{
		ID: id, Name: fmt.Sprint(id, strings.Repeat("n", random.IntN(60))), Serial: random.Uint64(), Size: 512 << random.IntN(30),
		Root: maps.Subtree{Node: maps.NodeID(random.Uint32()), Mapped: random.Int64N(1 << 34)}, Created: random.Int64(),
		Source: strings.Repeat("s", random.IntN(2)*maxSourceLength), SourceSerial: random.Uint64(), IOPS: random.Int64(), Bandwidth: random.Int64(),
		Shrunk: random.IntN(2) == 0,
	}
	if random.IntN(4) == 0 {
		v.Flags, v.Ref, v.Suspect = Kept, strings.Repeat("r", MaxRefLength>>random.IntN(4)), random.IntN(2) == 0
		v.Pinned, v.Base, v.Backing = true, id, id
	}
	return v
}

// A checkpoint can come between any two steps.
func TestTableAndSuperblockAlwaysMakeUpTheCatalog(t *testing.T) {
	random, table := rand.New(rand.NewPCG(3, 4)), &fakeTable{}
	c := load(t, State{Next: 1}, table)
	for range 1200 {
		all := c.All()
		table.full = random.IntN(5) == 0
		if random.IntN(80) >= len(all) {
			c.Add(randomVolume(random, c.next))
			continue
		}
		switch v := all[random.IntN(len(all))]; random.IntN(6) {
		case 0:
			c.Remove(v.ID)
		case 1:
			c.Change(v, func() { *v = randomVolume(random, v.ID) })
		case 2:
			c.SetRoot(v, maps.Subtree{Node: 7, Mapped: random.Int64N(99)})
		default:
			if n, found := c.NextToStore(random.Uint64N(table.End() + 1)); found {
				_ = c.Store(n)
			}
		}
		loaded := load(t, c.State(), table)
		assert.True(t, "the same volumes are loaded", slices.Equal(contents(loaded), contents(c)))
		assert.Equal(t, "recent bytes and mapped blocks", [...]int64{loaded.RecentBytes(), loaded.Mapped()}, [...]int64{c.RecentBytes(), c.Mapped()})
		if random.IntN(50) == 0 {
			c = loaded
		}
	}
	table.full = false
	storeAll(c)
	assert.Equal(t, "recent bytes that are left", c.RecentBytes(), 0)
	assert.True(t, "the room of dropped volumes is used again", len(table.pages) < 60)
}

func TestFullCatalogStoresOnlyWhatChanged(t *testing.T) {
	table := &fakeTable{}
	c := load(t, State{Next: 1}, table)
	for i := range MaxVolumes {
		c.Add(Volume{ID: assert.Must(c.NextID(1)), Name: fmt.Sprint(i), Size: 512})
	}
	_, err := c.NextID(1)
	assert.Fails(t, err, core.ErrNoSpace)
	assert.Must(c.NextKeptID())
	storeAll(c)
	c, table.writes = load(t, c.State(), table), 0
	c.SetRoot(c.Get(40_000), maps.Subtree{Node: 1, Mapped: 1})
	assert.Equal(t, "volumes in the superblock", len(c.State().Volumes), 1)
	storeAll(c)
	assert.Equal(t, "pages written, and volumes", [...]int{table.writes, len(c.All())}, [...]int{1, 65536})
}

func TestImpossibleCatalogIsRefused(t *testing.T) {
	a := Volume{ID: 1, Name: "a", Size: 512}
	for name, other := range map[string]Volume{
		"an ID twice": {ID: 1, Name: "b"}, "a name twice": {ID: 2, Name: "a"}, "an ID to come": {ID: 3, Name: "b"},
		"a base that is not kept": {ID: 2, Name: "b", Base: 1}, "a missing backing": {ID: 2, Name: "b", Backing: 9}, "a bad name": {ID: 2, Name: "/"},
	} {
		other.Size = 512
		_, err := Load(State{Next: 3}, &fakeTable{pages: [][]byte{other.appendRecord(a.appendRecord(nil))}})
		assert.True(t, name+" is damage", errors.Is(err, core.ErrDamaged))
	}
}

func FuzzPage(f *testing.F) {
	v := randomVolume(rand.New(rand.NewPCG(1, 2)), 1)
	f.Add(v.appendRecord(nil))
	f.Fuzz(func(t *testing.T, body []byte) {
		volumes, _ := decodePage(body)
		for _, v := range volumes {
			again, ok := decodePage(v.appendRecord(nil))
			assert.True(t, "a record comes back as it was", ok && *again[0] == *v)
		}
	})
}
