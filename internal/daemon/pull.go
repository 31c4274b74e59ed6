package daemon

import (
	"cmp"
	"context"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

func (m *manager) Pull(ctx context.Context, name string, from control.Pull, progress control.Progress) (control.Pulled, error) {
	which, err := store.ParseRef(from.Version)
	if err != nil {
		return control.Pulled{}, ExplainStore(err)
	}
	var version store.Version
	made, err := m.add(ctx, control.Spec{Name: name}, func() (v *dedup.Volume, err error) {
		err = m.withStore(ctx, from.Access, func(link *backup.Link) (err error) {
			v, version, err = link.Pull(ctx, which, backup.PullOptions{Name: name, Lazy: from.Lazy, Progress: progress})
			return ExplainStore(err)
		})
		return v, err
	})
	return control.Pulled{Volume: made, Version: version.Ref.String()}, err
}

// stored reads the map of the volume's base.
func (m *manager) stored(ctx context.Context, v *volume) (s control.Stored, err error) {
	info := v.store.Info()
	if info.Lazy.Ref != "" {
		place := m.stores.Describe(info.Lazy.Ref)
		s.Needs, s.FilledBytes, s.FillBytes, s.StoreTrouble = place.Version, info.Lazy.Done, info.Lazy.Total, cmp.Or(place.Trouble, info.Lazy.Trouble)
	}
	if info.Base != "" {
		place := m.stores.Describe(info.Base)
		s.Base, s.BaseStore = place.Version, place.Address
		s.BaseBytes, err = v.store.BaseBytes(ctx, nil)
	}
	return s, err
}
