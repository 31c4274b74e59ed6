package catalog

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// AddSalvaged adds a snapshot that a repair has made, and returns its name. That is a
// prefix and a suffix, shortened or numbered if need be.
func (c *Catalog) AddSalvaged(v Volume, prefix, suffix string) (name string, err error) {
	if v.ID, err = c.NextKeptID(); err != nil { // the limit of volumes is no reason to lose it
		return "", err
	}
	for n, end := 2, suffix; v.Name == "" || c.Named(v.Name) != nil; n++ {
		v.Name, end = prefix[:min(len(prefix), MaxNameLength-len(end))]+end, fmt.Sprintf("%s-%d", suffix, n)
	}
	v.Serial, v.Flags, v.Created = rand.Uint64(), v.Flags|ReadOnly, time.Now().Unix()
	c.Add(v)
	return v.Name, nil
}

// SkipID passes over the ID of a volume that is lost.
func (c *Catalog) SkipID() { c.next++ }

// cutLostLinks leaves a volume without a base or a backing that is lost.
func (c *Catalog) cutLostLinks(v *Volume) {
	if v.Base != 0 && c.volumes[v.Base] == nil {
		v.Base = 0
		c.noteRecent(v)
	}
	if v.Backing != 0 && c.volumes[v.Backing] == nil {
		v.Backing = 0
		c.noteRecent(v)
	}
}
