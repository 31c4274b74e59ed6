package daemon

import (
	"context"
	"errors"
	"path/filepath"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// openWithStores opens a pool with its stores, which must be closed after it.
func openWithStores(options dedup.Options, o backup.Options) (*dedup.Pool, *backup.Stores, error) {
	o.Memory, o.Log = options.Memory, options.Log
	stores := backup.New(o)
	options.Remotes = stores
	pool, err := dedup.Open(o.Dir, options)
	if err == nil {
		stores.Bind(pool)
	}
	return pool, stores, err
}

// withStore calls do with the store that a command has named.
func (m *manager) withStore(ctx context.Context, exported control.Access, do func(*backup.Link) error) error {
	return m.withLink(ctx, m.stores.Connect, exported, do)
}

func (m *manager) withLink(ctx context.Context, connect func(context.Context, store.Access) (*backup.Link, error),
	exported control.Access, do func(*backup.Link) error,
) error {
	access, err := store.ImportAccess(exported)
	if err != nil {
		return fault.Invalid.Wrap(err)
	}
	link, err := connect(ctx, access)
	if errors.Is(err, store.ErrNoStore) && m.serving != nil && filepath.IsAbs(access.String()) {
		return fault.NotFound.Errorf("%w; %s; the service sees none in /home, /root, /tmp or /var/tmp", err, advice.NoStoreRemedy)
	} else if err != nil {
		return advice.Store(err)
	}
	defer link.Release()
	return do(link)
}

func (m *manager) RefreshStore(ctx context.Context, access control.Access) error {
	_, err := runJob(m, control.AskAgain, func() (struct{}, error) {
		return struct{}{}, m.withLink(ctx, m.stores.Follow, access, func(link *backup.Link) error {
			if !link.Needed() {
				return fault.NotFound.Errorf("no volume of this pool was pushed to that store or pulled from it")
			}
			return nil
		})
	})
	return err
}

func (m *manager) storeStats(pool *dedup.Stats) control.StoreStats {
	s := m.stores.Stats()
	return control.StoreStats{
		StoreRequests: s.Requests, StoreBytesSent: s.BytesSent, StoreBytesReceived: s.BytesReceived,
		StoreOutages: s.Outages, StoresUnreachable: s.Unreachable, PushesFailed: s.FailedPushes,
		StoreReadsWaiting: pool.RemoteWaiting, StoreDamagedReads: pool.RemoteFailures,
	}
}

// DescribeVersion gives a version the form that commands print.
func DescribeVersion(v store.Version) control.Version {
	return control.Version{
		Name: v.Ref.Name, Number: v.Ref.Number, Size: v.Size, Created: v.Created, Host: v.Host, AddedBytes: v.Added, Damaged: v.Damaged,
		Taken: v.Taken(), Source: v.Settings[store.SettingSource], Late: v.Late(),
	}
}
