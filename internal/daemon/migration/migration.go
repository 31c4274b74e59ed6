// Package migration moves the content of volumes between hosts, through a store. It
// stands on attach, which says who owns a volume, and on backup, which reaches the store.
package migration

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// A Host is what migrations need of a pool.
type Host struct {
	Pool    *dedup.Pool
	Attach  *attach.Host
	Stores  *backup.Stores
	Catalog Catalog
	Log     *zap.Logger
	Working context.Context // ends when the pool begins to close
}

// A Catalog has the operations on a pool's volumes that a migration shares with commands.
type Catalog interface {
	// Snapshot makes one and serves it.
	Snapshot(ctx context.Context, source, name string, private bool) error
	Delete(ctx context.Context, name string, force bool) error
	// CheckName fails unless a volume could have this name.
	CheckName(name string) error
	// Go starts work that closing the pool waits for, unless that has begun.
	Go(work func())
}

// A Volume is one volume's part in migrations. Every volume has one, which is idle
// unless it is migratable.
type Volume struct {
	host    *Host
	content *dedup.Volume
	attach  *attach.Volume

	kept atomic.Pointer[string] // the last snapshot that Keep has made
	// installing keeps a snapshot that is made for an arrival apart from those whose fill is awaited.
	installing sync.Mutex
}

// Open opens a volume in attach, and becomes its carrier.
func (h *Host) Open(content *dedup.Volume) (*Volume, *attach.Volume) {
	v := &Volume{host: h, content: content}
	v.attach = h.Attach.Open(content, carrier{v})
	return v, v.attach
}

func (v *Volume) link() (*backup.Link, error) { return v.host.Stores.Link(v.attach.StoreID()) }

// SendAs returns the name that the volume is to migrate under, given the one that an
// operator has asked for, if any. It fails for a volume that cannot be sent.
func (v *Volume) SendAs(asked string) (string, error) {
	name := v.attach.Name()
	as := cmp.Or(asked, v.attach.Record().Name, name)
	switch err := v.attach.CheckRecord(); {
	case err != nil:
		return "", err
	case v.content.Info().ReadOnly:
		return "", fault.Invalid.Errorf(`volume %q is a read-only snapshot, which needs no owner; use "vhost-dedup volume push" and "volume pull"`, name)
	case len(as) > ownership.MaxName:
		return "", fault.Invalid.Errorf("a volume migrates under a name of at most %d characters; give one with --as", ownership.MaxName)
	}
	return as, nil
}

// Receive makes a stale copy of the volume that migrates under a name.
func (h *Host) Receive(ctx context.Context, link *backup.Link, from string, o backup.PullOptions) (*dedup.Volume, error) {
	var latest store.Ownership
	o.KeepSerial = true
	o.Finish = func(v *dedup.Volume) error { return h.Attach.MarkStale(v.Info().Serial, link.ID(), from, latest) }
	for gone := error(nil); ; {
		tried := latest.Version
		err := link.Call(ctx, func(s *store.Store) (err error) {
			latest, err = s.ScanOwnership(ctx, from, 0)
			return err
		})
		switch {
		case err != nil:
			return nil, err
		case latest.Ended || latest.Version == store.Ref{}:
			return nil, fault.NotFound.Errorf(`no volume migrates as %q; run "vhost-dedup volume send" on its host first`, from)
		case latest.Version == tried:
			return nil, gone
		}
		if twin, err := h.Pool.VolumeWithSerial(latest.Serial); err == nil {
			return nil, fault.Conflict.Errorf("this pool already has %q, as volume %q with the same serial, and cannot have it twice", from, twin.Info().Name)
		}
		// The owner forgets a version once it has pushed the next.
		v, _, err := link.Pull(ctx, latest.Version, o)
		if gone = err; !errors.Is(err, store.ErrNotFound) {
			return v, err
		}
	}
}

// ReceiveAgain is Receive for a volume that is migratable already. It fails unless that
// is a copy which can still be used.
func (v *Volume) ReceiveAgain(ctx context.Context, link *backup.Link, from string) error {
	if err := v.attach.CheckRoute(link.ID(), from); err != nil {
		return err
	}
	p, err := v.attach.Refresh(ctx)
	if err == nil && v.attach.Away(p).Ended() {
		return fault.Conflict.Errorf("volume %q is the stale copy of one that is no longer migratable; delete it first", v.attach.Name())
	}
	return advice.Store(err)
}

// TakeOver is attach.Volume.TakeOver. It also names the snapshot of a stale copy that
// had writes which the volume lacks.
func (v *Volume) TakeOver(ctx context.Context, force bool) (lost, kept string, err error) {
	v.kept.Store(new(""))
	lost, err = v.attach.TakeOver(ctx, force)
	return lost, *v.kept.Load(), err
}

// freeLater keeps the freeing of blocks out of a VM's pause. What it does not get
// to, the pool frees at its next start.
func (v *Volume) freeLater(free func() error) {
	v.host.Catalog.Go(func() {
		if err := free(); err != nil && v.host.Working.Err() == nil {
			v.host.Log.Warn("what the volume held is not freed until the next start", zap.String("volume", v.attach.Name()), zap.Error(err))
		}
	})
}
