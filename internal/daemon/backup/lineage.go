package backup

import (
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/store"
)

// A Source is the volume whose content a push stores: the one that was named, or
// the one that it is a snapshot of.
type Source struct {
	Serial string
	Volume *dedup.Volume // nil if it has been deleted

	snapshot *dedup.Volume // the one that was taken of it; nil if it was named itself
}

// SourceOf also looks through snapshots of snapshots.
func (s *Stores) SourceOf(v *dedup.Volume) Source {
	source := Source{Serial: v.Info().Serial, Volume: v}
	for v != nil && v.Info().ReadOnly && v.Origin().SourceSerial != "" {
		source = Source{Serial: v.Origin().SourceSerial, snapshot: v}
		all := s.pool.Volumes()
		if i := slices.IndexFunc(all, func(info dedup.VolumeInfo) bool { return info.Serial == source.Serial }); i >= 0 {
			if found, err := s.pool.Volume(all[i].Name); err == nil && found.Info().Serial == source.Serial {
				source.Volume = found
			}
		}
		v = source.Volume
	}
	return source
}

// ErrForeign is a name under which another pool keeps a volume that is unrelated.
var ErrForeign = errors.New("the store has another pool's volume of that name")

// A succession judges the versions that a push comes after. Volumes that share a name
// by chance would have a pull get the wrong one.
type succession struct {
	ours       map[string]string // the new version's settings
	deliberate bool              // the name was asked for, or the volume came from it
	stale      error             // as in PushOptions

	latest, other store.Version // of all that it has seen, and of those of other volumes
}

// follow is store.PushSpec.Follow.
func (s *succession) follow(v store.Version) error {
	theirs := v.Settings
	samePool := theirs[store.SettingPool] == s.ours[store.SettingPool]
	// An earlier release did not record whose snapshot it pushed.
	unknown := theirs[store.SettingSource] == "" && samePool
	switch source := s.ours[store.SettingSource]; {
	case theirs[store.SettingSource] == source, theirs[store.SettingSerial] == source, theirs[store.SettingSerial] == s.ours[store.SettingSerial], unknown:
		if s.stale != nil {
			return s.stale
		}
	case !s.deliberate && !samePool:
		return fmt.Errorf("%w: %s, from %s", ErrForeign, v.Ref, v.Host)
	default:
		s.other = v
	}
	s.latest = v
	return nil
}

func (s *succession) warnings(pushed store.Version) (warnings []string) {
	if s.other.Ref != (store.Ref{}) {
		warnings = append(warnings, fmt.Sprintf(`%s, from %s, is of another volume; a pull of %q gets the latest of either, and "store forget --keep-last" counts each volume apart`,
			s.other.Ref, s.other.Host, pushed.Ref.Name))
	}
	if pushed.Late() {
		warnings = append(warnings, fmt.Sprintf("%s has older content than %s, so it is not the latest version; pull it by its number", pushed.Ref, s.latest.Ref))
	}
	if s.stale != nil {
		warnings = append(warnings, fmt.Sprintf("%s may lack what the volume's owner has written: it is a snapshot of a copy that another host has taken over", pushed.Ref))
	}
	return warnings
}
