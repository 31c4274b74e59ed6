package backup

import (
	"context"
	"fmt"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

// These serve migrations, which reach a store through the same links as backups.

// carries reports whether a volume may migrate through the store.
func (l *Link) carries() bool {
	inUse, _ := ownership.StoresInUse(l.stores.Dir)
	return inUse(l.id)
}

// errCarriesLocked refuses another address for a store that carries. Nothing tells a store
// that has moved from a replica that is up to date, and hosts that used one each could both write.
func (l *Link) errCarriesLocked() error {
	if _, err := ownership.StoresInUse(l.stores.Dir); err != nil {
		return fmt.Errorf("cannot tell whether volumes migrate through this store, so its address must stay %s: %w", l.access, err)
	}
	return fault.Conflict.Errorf(`volumes migrate through this store, or a copy of it, at another address or endpoint (%s); `+
		`if it has moved, first run "vhost-dedup volume end-migration --force" on each, and delete stale copies`, l.access)
}

// Link returns the way to a store that a local ownership record names.
func (s *Stores) Link(storeID string) (*Link, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.links[storeID]; l != nil {
		return l, nil
	}
	return nil, errNoAccess
}

// ID is the store's.
func (l *Link) ID() string { return l.id }

// HasBase reports whether a push of the volume would read only its changes.
func (l *Link) HasBase(v *dedup.Volume) bool { return parseRef(v.Info().Base).store == l.id }

// IsBase reports whether a version of this store is the volume's base.
func (l *Link) IsBase(v *dedup.Volume, version store.Ref) bool {
	return parseRef(v.Info().Base) == ref{l.id, version}
}

// OtherHolder returns who, other than this pool, has a pin on a version of a name, if anyone has.
func (l *Link) OtherHolder(ctx context.Context, name string) (holder string, err error) {
	err = l.Call(ctx, func(open *store.Store) error {
		pins, err := open.Pins(ctx)
		for _, pin := range pins {
			if version := pin.Version.Ref; version.Name == name && pin.ID != l.pinOf(ref{l.id, version}.String()) {
				holder = pin.Holder
			}
		}
		return err
	})
	return holder, err
}
