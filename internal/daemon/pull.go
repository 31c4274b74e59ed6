package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

func (m *manager) Pull(ctx context.Context, name string, from control.Pull, progress control.Progress) (control.Pulled, error) {
	which, err := store.ParseRef(from.Version)
	if err != nil {
		return control.Pulled{}, advice.Store(err)
	}
	if err := from.Check(); err != nil {
		return control.Pulled{}, err
	}
	var pulled control.Pulled
	options := backup.PullOptions{Name: name, Lazy: from.Lazy || from.OnDemand, OnDemand: from.OnDemand, Progress: progress, AllowUnpinned: true}
	if from.Salvage {
		options.Lost = addTo(&pulled.Loss)
	}
	pulled.Volume, err = m.add(asJob(ctx, "pulled"), control.Spec{Name: name}, func() (v *dedup.Volume, err error) {
		err = m.withLink(ctx, m.stores.ConnectToRead, from.Access, func(link *backup.Link) (err error) {
			var version store.Version
			if v, version, err = link.Pull(ctx, which, options); err != nil {
				return explainPull(err)
			}
			pulled.Version, pulled.Unpinned = version.Ref.String(), m.stores.Unpinned(v.Info().Lazy.Ref)
			return nil
		})
		return v, err
	})
	if err == nil && pulled.LostBytes > 0 {
		m.log.Warn("a salvaged volume lacks what the store has lost", zap.String("volume", name), zap.Int64("lost_bytes", pulled.LostBytes))
	}
	return pulled, err
}

// explainPull offers a salvage where the version has been found, and its content is damaged.
func explainPull(err error) error {
	if errors.Is(err, store.ErrDamaged) && errors.Is(err, dedup.ErrDamaged) {
		return fmt.Errorf(`%w; "volume pull --salvage" restores all that can be read`, advice.Store(err))
	}
	return advice.Store(err)
}

// stored reads the maps of the volume's base and backing.
func (m *manager) stored(ctx context.Context, v *entry) (s control.Stored, err error) {
	info := v.store.Info()
	if info.Lazy.Ref != "" {
		place := m.stores.Describe(info.Lazy.Ref)
		s.Needs, s.FillBytes, s.StoreError = place.Version, info.Lazy.Total, cmp.Or(place.Trouble, info.Lazy.Trouble)
		s.Unpinned = m.stores.Unpinned(info.Lazy.Ref)
		unfetched, err := v.store.Unfetched(ctx)
		if err != nil {
			return s, err
		}
		s.FilledBytes = s.FillBytes - unfetched
	}
	if info.Base != "" {
		place := m.stores.Describe(info.Base)
		s.Base, s.BaseStore = place.Version, place.Address
		s.BaseBytes, err = v.store.BaseBytes(ctx, nil)
	}
	return s, err
}
