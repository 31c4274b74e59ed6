package backup

import "vhost-dedup/dedup"

// SweepAfter is Sweep for when one volume that was not migratable has been deleted. It does
// nothing while others need the same stores, so that deleting many volumes does not
// look at all of them each time.
func (s *Stores) SweepAfter(deleted dedup.VolumeInfo) {
	for _, text := range [...]string{deleted.Base, deleted.Lazy.Ref} {
		if text == "" {
			continue
		}
		if !s.hasVolumeIn(parseRef(text).store) {
			s.Sweep()
			return
		}
	}
}

// hasVolumeIn reports whether a volume has its base in a store, or is being filled from it.
func (s *Stores) hasVolumeIn(id string) bool {
	in := func(ref string) bool { return ref != "" && parseRef(ref).store == id }
	matches := func(v dedup.VolumeInfo) bool { return in(v.Base) || in(v.Lazy.Ref) }
	if last := s.lastFound.Load(); last != nil {
		if v, err := s.pool.Volume(*last); err == nil && matches(v.Info()) {
			return true
		}
	}
	return s.pool.AnyVolume(func(v dedup.VolumeInfo) bool {
		found := matches(v)
		if found {
			s.lastFound.Store(new(v.Name))
		}
		return found
	})
}

// lazyVolumes returns the name of one for each version that is being filled in.
func (s *Stores) lazyVolumes() map[string]string {
	names := map[string]string{}
	s.pool.AnyVolume(func(v dedup.VolumeInfo) bool {
		if v.Lazy.Ref != "" && names[v.Lazy.Ref] == "" {
			names[v.Lazy.Ref] = v.Name
		}
		return false
	})
	return names
}
