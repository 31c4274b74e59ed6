package backup

import (
	"context"
	"fmt"
	"strings"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// A Source is the volume whose content a push stores: the one that was named, or
// the one that it is a snapshot of.
type Source struct {
	Serial string
	Volume *dedup.Volume // nil if it has been deleted

	snapshot *dedup.Volume // the one that was taken of it; nil if it was named itself
}

// sourceOf also looks through snapshots of snapshots.
func (s *Stores) sourceOf(v *dedup.Volume) Source {
	source := Source{Serial: v.Info().Serial, Volume: v}
	for v != nil && v.Info().ReadOnly && v.Origin().SourceSerial != "" {
		source = Source{Serial: v.Origin().SourceSerial, snapshot: v}
		source.Volume, _ = s.pool.VolumeWithSerial(source.Serial)
		v = source.Volume
	}
	return source
}

// pulledFrom reports whether a volume was made from a version of a name.
func pulledFrom(v *dedup.Volume, name string) bool {
	origin := v.Origin()
	return origin.Imported && strings.HasPrefix(origin.Source, name+"@")
}

// A lineageCheck judges the versions that a push comes after. Volumes that share a name
// by chance would have a pull get the wrong one.
type lineageCheck struct {
	source     string    // the serial of the volume that the push is of
	parent     store.Ref // its base, if that is in this store
	deliberate bool      // the name was asked for, or the volume came from it
	owned      bool      // as in PushOptions
	stale      error     // likewise

	latest, other store.Version // of all that it has seen, and of those of other volumes
}

// copyMark joins a serial to the pool of a copy that has gone its own way, in store.SettingSource.
const copyMark = "~"

// follow is store.PushSpec.Follow.
func (s *lineageCheck) follow(v store.Version, ours map[string]string) error {
	theirs := v.Settings
	theirSource, pool := theirs[store.SettingSource], ours[store.SettingPool]
	samePool := theirs[store.SettingPool] == pool
	serial, _, _ := strings.Cut(theirSource, copyMark)
	// An earlier release did not record whose snapshot it pushed.
	unknown := theirSource == "" && samePool
	related := serial == s.source || theirs[store.SettingSerial] == s.source || theirs[store.SettingSerial] == ours[store.SettingSerial] || unknown
	switch {
	case !related && !s.deliberate && !samePool:
		return fault.Conflict.Errorf("the store has another pool's volume of that name: %s, from %s; use --as OTHER to push under another name; to add to those backups anyway, repeat their name in --as", v.Ref, v.Host)
	case !related:
		s.other = v
	case s.stale != nil:
		return s.stale
	case s.owned:
	case samePool || v.Ref == s.parent:
		if serial == s.source {
			ours[store.SettingSource] = theirSource
		}
	default:
		// A copy of a pool has the same serials. If both live on, neither's backups may displace the other's.
		ours[store.SettingSource], s.other = fmt.Sprintf("%s%s%.8s", s.source, copyMark, pool), v
	}
	s.latest = v
	return nil
}

func (s *lineageCheck) warnings(pushed store.Version) (warnings []string) {
	if s.other.Ref != (store.Ref{}) {
		warnings = append(warnings, fmt.Sprintf(`%s, from %s, is of another volume, or of another copy of this one; a pull of %q gets the latest of either, and "store forget --keep-last" counts each volume apart`,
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

// JudgeSource completes the options of a backup. It keeps a stale copy from passing for
// its volume, also by way of a snapshot. It follows the wait for the store, during which
// the volume may have moved.
func (l *Link) JudgeSource(ctx context.Context, content *dedup.Volume, v *attach.Volume, find func(name string) (*attach.Volume, error), o *PushOptions) error {
	o.keepBase = v.Record().Migratable() && l.id != v.StoreID()
	info, source := content.Info(), l.stores.sourceOf(content)
	if source.Volume == content {
		o.owned = v.Record().Migratable()
		return v.CheckCurrent(ctx)
	}
	refusal := func(why string) error {
		return fault.Conflict.Errorf("%q is a snapshot of %s, so it must not become the volume's latest backup; "+
			"push on the host that has the volume now, or use --as with a name that has no backups of it", info.Name, why)
	}
	stale := refusal("the stale copy of a volume that had moved to another host")
	if info.Stale {
		o.stale = stale
	}
	if source.Volume == nil {
		if !info.Stale && ownership.Reserves(l.stores.Describe(info.Base).Version) {
			o.stale = refusal("a volume that could move between hosts, and that this host no longer has")
		}
		return nil
	}
	name := source.Volume.Info().Name
	of, err := find(name)
	if err != nil {
		return err
	}
	if of.CheckCurrent(ctx) != nil {
		o.stale = stale
	}
	record := of.Record()
	o.owned = record.Migratable()
	if o.Name == name || o.Name != "" && o.Name == record.Name {
		return o.stale
	}
	return nil
}
