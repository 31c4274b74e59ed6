package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/daemon/travel"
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
		return fault.NotFound.Errorf("%w; %s; the service sees none in /home, /root, /tmp or /var/tmp", err, noStoreRemedy)
	} else if err != nil {
		return ExplainStore(err)
	}
	defer link.Release()
	return do(link)
}

// Push claims no name, since it reads a snapshot.
func (m *manager) Push(ctx context.Context, name string, to control.Push, progress control.Progress) (control.Pushed, error) {
	if travel.Reserves(to.Name) {
		return control.Pushed{}, fault.Invalid.Errorf("the name %q is for moves between hosts, which forget its versions; choose another", to.Name)
	}
	v, err := m.find(name)
	if err == nil {
		err = v.path.voyage.checkCurrent(ctx)
	}
	if err != nil {
		return control.Pushed{}, err
	}
	return runJob(m, control.PushAgain, func() (pushed control.Pushed, err error) {
		err = m.withStore(ctx, to.Access, func(link *backup.Link) error {
			did, err := link.Push(ctx, v.store, backup.PushOptions{Name: to.Name, KeepBase: v.path.voyage.usesAnother(link), Progress: progress})
			if err != nil {
				return ExplainStore(err)
			}
			m.log.Info("volume pushed", zap.String("volume", name), zap.Stringer("version", did.Ref),
				zap.Int64("bytes_read", did.BytesRead), zap.Int64("added_bytes", did.Added))
			pushed = control.Pushed{Version: DescribeVersion(did.Version), BytesRead: did.BytesRead}
			return nil
		})
		return pushed, err
	})
}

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

func (m *manager) storeStats(pool *dedup.Stats) control.StoreStats {
	s := m.stores.Stats()
	return control.StoreStats{
		StoreRequests: s.Requests, StoreBytesSent: s.BytesSent, StoreBytesReceived: s.BytesReceived,
		StoreOutages: s.Outages, StoresUnreachable: s.Unreachable,
		StoreReadsWaiting: pool.RemoteWaiting, StoreDamagedReads: pool.RemoteFailures,
	}
}

// DescribeVersion gives a version the form that commands print.
func DescribeVersion(v store.Version) control.Version {
	return control.Version{Name: v.Ref.Name, Number: v.Ref.Number, Size: v.Size, Created: v.Created, Host: v.Host, AddedBytes: v.Added, Damaged: v.Damaged}
}

// noStoreRemedy puts first what a new store on an empty mount point would hide.
const noStoreRemedy = `see that the address is right and any disk for it is mounted, or make a new one with "vhost-dedup store init"`

// storeDiagnoses name only the store's own errors, and come before the pool's.
var storeDiagnoses = []diagnosis{
	{store.ErrWrongKey, fault.Invalid, "name the file that it was made with in --store-key-file"},
	{store.ErrCredentials, fault.Invalid, ""},
	{store.ErrNoBucket, fault.NotFound, "create it on the server first"},
	{store.ErrNoStore, fault.NotFound, noStoreRemedy},
	{backup.ErrElsewhere, fault.Conflict, `if it has moved, run "vhost-dedup store refresh"; a copy must wait until no lazy volume or job needs the original`},
	{backup.ErrCarries, fault.Conflict, `if it has moved, first end their travels with "vhost-dedup volume stay --force", and delete stale copies`},
	{backup.ErrForeign, fault.Conflict, "choose a name with --as, or give that one to add to its versions"},
	{store.ErrUnknownVersion, fault.Invalid, ""},
	{store.ErrUnconditional, fault.Invalid, ""},
	{store.ErrDamaged, fault.Damaged, `"vhost-dedup store check --data" names all versions that are harmed`},
	{store.ErrNotFound, fault.NotFound, `"vhost-dedup store list" shows what is`},
	{store.ErrExists, fault.Conflict, ""},
	{store.ErrOvertaken, fault.Conflict, ""},
	{store.ErrInvalid, fault.Invalid, ""},
}

// directoryDiagnoses are for a store in a directory.
var directoryDiagnoses = []diagnosis{
	{unix.EROFS, fault.Invalid, "the service can write only where its unit's ReadWritePaths= allows"},
	{fs.ErrPermission, fault.Invalid, "a store's directory must belong to the user who owns the pool"},
	{unix.ENOSPC, fault.NoSpace, ""},
	{unix.ENOTDIR, fault.Invalid, ""},
}

// ExplainStore gives the error of a job on a store its kind and its remedy.
func ExplainStore(err error) error {
	return diagnose(err, storeDiagnoses, diagnoses, directoryDiagnoses).explain(err)
}
