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

// HasKept reports whether any volume is kept.
func (s *State) HasKept() bool {
	return slices.ContainsFunc(s.Volumes, func(v Volume) bool { return v.Flags&Kept != 0 })
}

func (s *State) linksValid() bool {
	bases, backings := map[core.VolumeID]bool{0: true}, map[core.VolumeID]bool{0: true}
	for _, v := range s.Volumes {
		bases[v.ID], backings[v.ID] = v.Available(), v.Available() && v.Pinned
	}
	return !slices.ContainsFunc(s.Volumes, func(v Volume) bool { return !bases[v.Base] || !backings[v.Backing] })
}

func (c *Catalog) countOrdinary() (n int) {
	for _, v := range c.volumes {
		if v.Flags&Kept == 0 {
			n++
		}
	}
	return n
}

// NextKeptID is NextID for one kept volume.
func (c *Catalog) NextKeptID() (core.VolumeID, error) {
	if len(c.volumes) >= maxEntries || c.next+1 < c.next {
		return 0, fmt.Errorf("%w: it holds its limit of %d volumes, bases and backings", core.ErrNoSpace, maxEntries)
	}
	return c.next, nil
}

// Oldest returns the first volume that matches, or nil.
func (c *Catalog) Oldest(matches func(*Volume) bool) (oldest *Volume) {
	for _, v := range c.volumes {
		if (oldest == nil || v.ID < oldest.ID) && matches(v) {
			oldest = v
		}
	}
	return oldest
}

// referredTo returns the volumes that another refers to, unless that is one of gone.
func (c *Catalog) referredTo(gone []*Volume) map[core.VolumeID]bool {
	referred := map[core.VolumeID]bool{}
	for _, v := range c.volumes {
		for _, id := range [...]core.VolumeID{v.Base, v.Backing} {
			if id != 0 && id != v.ID && !slices.Contains(gone, v) {
				referred[id] = true
			}
		}
	}
	return referred
}

// Orphan returns a kept volume that no other refers to, or nil.
func (c *Catalog) Orphan() *Volume {
	referred := c.referredTo(nil)
	return c.Oldest(func(v *Volume) bool { return v.Available() && !referred[v.ID] })
}

// WithOwnKept returns v and the kept volumes that would go with it.
func (c *Catalog) WithOwnKept(v *Volume) []*Volume {
	group := []*Volume{v}
	for i := 0; i < len(group); i++ {
		for _, id := range [...]core.VolumeID{group[i].Base, group[i].Backing} {
			if kept := c.Get(id); kept != nil && !slices.Contains(group, kept) && !c.referredTo(group)[id] {
				group = append(group, kept)
			}
		}
	}
	return group
}

// SuspectKept follows a repair. A pull then fetches its version anew.
func (c *Catalog) SuspectKept() {
	for _, v := range c.volumes {
		v.Suspect = v.Flags&Kept != 0
	}
}
