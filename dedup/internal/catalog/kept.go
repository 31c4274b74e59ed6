package catalog

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"vhost-dedup/dedup/internal/core"
)

// CheckRef reports why a version cannot have this reference, or nil.
func CheckRef(ref string) error {
	if ref == "" || len(ref) > MaxRefLength || !utf8.ValidString(ref) {
		return fmt.Errorf("%w reference to a version: give 1 to %d bytes of UTF-8", core.ErrInvalid, MaxRefLength)
	}
	return nil
}

// Available reports whether the volume is kept, and others may refer to it.
func (v *Volume) Available() bool { return v.Flags&(Kept|Dying) == Kept }

func (c *Catalog) linksValid(v *Volume) bool {
	base, backing := c.volumes[v.Base], c.volumes[v.Backing]
	return (v.Base == 0 || base != nil && base.Available()) && (v.Backing == 0 || backing != nil && backing.Available() && backing.Pinned)
}

// NextKeptID is NextID for one kept volume.
func (c *Catalog) NextKeptID() (core.VolumeID, error) {
	if len(c.volumes) >= maxEntries || c.next+1 < c.next {
		return 0, fmt.Errorf("%w: it holds its limit of %d volumes, bases and backings", core.ErrNoSpace, maxEntries)
	}
	return c.next, nil
}

// references returns the other volumes that v refers to, or 0 in the place of each.
func (v *Volume) references() (ids [2]core.VolumeID) {
	for i, id := range [...]core.VolumeID{v.Base, v.Backing} {
		if id != v.ID {
			ids[i] = id
		}
	}
	return ids
}

// referredToBeyond reports whether a volume outside the group refers to id.
func (c *Catalog) referredToBeyond(group []*Volume, id core.VolumeID) bool {
	left := c.referrers[id]
	for _, v := range group {
		for _, referred := range v.references() {
			if referred == id {
				left--
			}
		}
	}
	return left > 0
}

// WithOwnKept returns v and the kept volumes that would go with it.
func (c *Catalog) WithOwnKept(v *Volume) []*Volume {
	group := []*Volume{v}
	for i := 0; i < len(group); i++ {
		for _, id := range group[i].references() {
			if kept := c.Get(id); kept != nil && !slices.Contains(group, kept) && !c.referredToBeyond(group, id) {
				group = append(group, kept)
			}
		}
	}
	return group
}

// SuspectKept follows a repair. A pull then fetches its version anew.
func (c *Catalog) SuspectKept() {
	for v := range c.After(0) {
		if v.Flags&Kept != 0 && !v.Suspect {
			c.Change(v, func() { v.Suspect = true })
		}
	}
}
