package catalog

import "vhost-dedup/dedup/internal/core"

// indexes answer what each creation and deletion asks, without a look at all
// volumes under the ledger's lock. They are derived, and never stored.
type indexes struct {
	named     map[string]*Volume         // but for the dying
	ordinary  int                        // volumes that are not kept
	referrers map[core.VolumeID]int      // references from others, as base or backing
	orphans   map[core.VolumeID]struct{} // available, and without those
}

func newIndexes() indexes {
	return indexes{named: map[string]*Volume{}, referrers: map[core.VolumeID]int{}, orphans: map[core.VolumeID]struct{}{}}
}

func (c *Catalog) index(v *Volume) {
	if v.Flags&Dying == 0 {
		c.named[v.Name] = v
	}
	c.count(v, 1)
	c.noteIfOrphan(v.ID)
}

func (c *Catalog) unindex(v *Volume) {
	if c.named[v.Name] == v {
		delete(c.named, v.Name)
	}
	c.count(v, -1)
	delete(c.orphans, v.ID)
}

func (c *Catalog) count(v *Volume, n int) {
	if v.Flags&Kept == 0 {
		c.ordinary += n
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
	if v := c.volumes[id]; v != nil && v.Available() && c.referrers[id] == 0 {
		c.orphans[id] = struct{}{}
	} else {
		delete(c.orphans, id)
	}
}
