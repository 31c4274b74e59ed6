package catalog

import (
	"slices"

	"vhost-dedup/dedup/internal/core"
)

// An idSet is in order of age.
type idSet []core.VolumeID

func (s idSet) with(id core.VolumeID, member bool) idSet {
	switch i, found := slices.BinarySearch(s, id); {
	case member && !found:
		return slices.Insert(s, i, id)
	case found && !member:
		return slices.Delete(s, i, i+1)
	}
	return s
}

// idSets has no empty set.
type idSets[K comparable] map[K]idSet

func (m idSets[K]) set(key K, id core.VolumeID, member bool) {
	if m[key] = m[key].with(id, member); len(m[key]) == 0 {
		delete(m, key)
	}
}

// indexes answer what any one operation asks, without a look at all volumes under
// the ledger's lock. They are derived, and never stored.
type indexes struct {
	named      map[string]*Volume    // but for the dying
	serials    map[uint64]*Volume    // but for the dying and the kept
	ordinary   int                   // volumes that are not kept
	mapped     int64                 // blocks, by those
	refBytes   int64                 // of all the others' references
	referrers  map[core.VolumeID]int // references from others, as base or backing
	orphans    idSet                 // available, and without those
	private    idSet
	versions   idSets[string]        // kept volumes, by their Ref
	dependents idSets[core.VolumeID] // by their Backing
}

func newIndexes(volumes int) indexes {
	return indexes{
		named: make(map[string]*Volume, volumes), serials: make(map[uint64]*Volume, volumes),
		referrers: map[core.VolumeID]int{}, versions: idSets[string]{}, dependents: idSets[core.VolumeID]{},
	}
}

func (c *Catalog) index(v *Volume) {
	if v.Flags&Dying == 0 {
		c.named[v.Name] = v
	}
	if v.Flags&(Dying|Kept) == 0 && v.Serial != 0 {
		c.serials[v.Serial] = v
	}
	c.count(v, 1)
	c.noteIfOrphan(v.ID)
}

func (c *Catalog) unindex(v *Volume) {
	if c.named[v.Name] == v {
		delete(c.named, v.Name)
	}
	if c.serials[v.Serial] == v {
		delete(c.serials, v.Serial)
	}
	c.count(v, -1)
	c.orphans = c.orphans.with(v.ID, false)
}

func (c *Catalog) count(v *Volume, n int) {
	if v.Flags&Kept == 0 {
		c.ordinary += n
		c.mapped += int64(n) * v.Root.Mapped
	} else {
		c.refBytes += int64(n * len(v.Ref))
		c.versions.set(v.Ref, v.ID, n > 0)
	}
	if v.Flags&Private != 0 {
		c.private = c.private.with(v.ID, n > 0)
	}
	if v.Backing != 0 {
		c.dependents.set(v.Backing, v.ID, n > 0)
	}
	for _, id := range v.references() {
		if id == 0 {
			continue
		}
		if c.referrers[id] += n; c.referrers[id] == 0 {
			delete(c.referrers, id)
		}
		c.noteIfOrphan(id)
	}
}

func (c *Catalog) noteIfOrphan(id core.VolumeID) {
	v := c.volumes[id]
	c.orphans = c.orphans.with(id, v != nil && v.Available() && c.referrers[id] == 0)
}

// oldest returns the first of a set that matches, or nil.
func (c *Catalog) oldest(ids idSet, matches func(*Volume) bool) *Volume {
	for _, id := range ids {
		if v := c.volumes[id]; matches(v) {
			return v
		}
	}
	return nil
}

// Named returns the volume that has a name, be it still staged, or nil.
func (c *Catalog) Named(name string) *Volume { return c.named[name] }

// WithSerial returns the volume that has a serial, be it still staged, or nil.
func (c *Catalog) WithSerial(serial uint64) *Volume { return c.serials[serial] }

// WithRef returns the oldest kept volume of a version that matches, or nil.
func (c *Catalog) WithRef(ref string, matches func(*Volume) bool) *Volume {
	return c.oldest(c.versions[ref], matches)
}

// Dependent returns the oldest volume that has a backing, which may be that itself, or nil.
func (c *Catalog) Dependent(backing core.VolumeID) *Volume {
	return c.oldest(c.dependents[backing], func(*Volume) bool { return true })
}

// Orphan returns the oldest kept volume that no other refers to, or nil.
func (c *Catalog) Orphan() *Volume { return c.oldest(c.orphans, func(*Volume) bool { return true }) }

// Private returns the volumes that have that flag.
func (c *Catalog) Private() []core.VolumeID { return slices.Clone(c.private) }

// Mapped counts the blocks that are mapped by the volumes which are not kept.
func (c *Catalog) Mapped() int64 { return c.mapped }
