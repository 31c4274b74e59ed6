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
		id := parseRef(text).store
		if !s.pool.AnyVolume(func(v dedup.VolumeInfo) bool { return parseRef(v.Base).store == id || parseRef(v.Lazy.Ref).store == id }) {
			s.Sweep()
			return
		}
	}
}
