package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/store"
)

// takePatience is how long a live owner gets to notice a request, and to push.
const takePatience = 8 * time.Second

// onMigrator runs a job on a volume that no other command may change meanwhile.
func (m *manager) onMigrator(ctx context.Context, name string, do func(*migrator) error) (control.Volume, error) {
	v, release, err := m.claimVolume(asJob(ctx, "moved between hosts"), name)
	if err != nil {
		return control.Volume{}, err
	}
	defer release()
	if err := do(v.path.migrator); err != nil {
		return control.Volume{}, err
	}
	return m.describe(v).Volume, nil
}

func (m *manager) Send(ctx context.Context, name string, route control.MigrationSpec, progress control.Progress) (control.Volume, error) {
	return m.onMigrator(ctx, name, func(y *migrator) error {
		local := y.LocalRecord()
		as := cmp.Or(route.Name, local.Name, name)
		switch lost := y.lost.Load(); {
		case lost != nil:
			return fault.Damaged.Wrap(*lost)
		case y.v.store.Info().ReadOnly:
			return fault.Invalid.Errorf(`volume %q is a read-only snapshot, which needs no owner; use "vhost-dedup volume push" and "volume pull"`, name)
		case len(as) > ownership.MaxName:
			return fault.Invalid.Errorf("a volume travels under a name of at most %d characters; give one with --as", ownership.MaxName)
		}
		return m.withStore(ctx, route.Access, func(link *backup.Link) error {
			if !local.Migratable() {
				y.storeID.Store(new(link.ID()))
			} else if err := y.checkRoute(link, as); err != nil {
				return err
			}
			return y.explain(y.Send(ctx, as, m.stores.NewHost(), progress))
		})
	})
}

func (y *migrator) checkRoute(link *backup.Link, name string) error {
	if travels := y.LocalRecord().Name; travels != name || link.ID() != *y.storeID.Load() {
		return fault.Conflict.Errorf(`volume %q travels as %q through another store or under another name; "vhost-dedup volume stay" ends that`, y.v.path.disk.Name, travels)
	}
	return nil
}

func (m *manager) Receive(ctx context.Context, name string, route control.MigrationSpec, progress control.Progress) (control.Volume, error) {
	from := cmp.Or(route.Name, name)
	if v, err := m.find(name); err == nil && v.path.migrator.LocalRecord().Migratable() {
		return m.onMigrator(ctx, name, func(y *migrator) error {
			return m.withStore(ctx, route.Access, func(link *backup.Link) error {
				if err := y.checkRoute(link, from); err != nil {
					return err
				}
				local, err := y.Refresh(ctx)
				if err == nil && y.Away(local).Ended() {
					return fault.Conflict.Errorf("volume %q is the stale copy of one that travels no more; delete it first", name)
				}
				return advice.Store(err)
			})
		})
	}
	return m.add(asJob(ctx, "received"), control.Spec{Name: name}, func() (v *dedup.Volume, err error) {
		err = m.withStore(ctx, route.Access, func(link *backup.Link) (err error) {
			v, err = m.receive(ctx, link, from, backup.PullOptions{Name: name, KeepSerial: true, Lazy: route.Lazy, Progress: progress})
			return advice.Store(err)
		})
		return v, err
	})
}

// receive makes a stale copy. That never appears without its papers, or it could be written.
func (m *manager) receive(ctx context.Context, link *backup.Link, from string, o backup.PullOptions) (*dedup.Volume, error) {
	local := ownership.LocalRecord{Name: from, Me: m.stores.NewHost()}
	o.Finish = func(v *dedup.Volume) error { return saveLocalRecord(m.stores, v.Info().Serial, link.ID(), local) }
	for gone := error(nil); ; {
		tried := local.Ownership.Version
		err := link.Call(ctx, func(s *store.Store) (err error) {
			local.Ownership, err = s.ScanOwnership(ctx, from, 0)
			return err
		})
		switch d := local.Ownership; {
		case err != nil:
			return nil, err
		case d.Ended || d.Version == store.Ref{}:
			return nil, fault.NotFound.Errorf(`no volume travels as %q; run "vhost-dedup volume send" on its host first`, from)
		case d.Version == tried:
			return nil, gone
		}
		for _, twin := range m.pool.Volumes() {
			if twin.Serial == local.Ownership.Serial {
				return nil, fault.Conflict.Errorf("this pool already has %q, as volume %q with the same serial, and cannot have it twice", from, twin.Name)
			}
		}
		// The owner forgets a version once it has pushed the next.
		v, _, err := link.Pull(ctx, local.Ownership.Version, o)
		if gone = err; !errors.Is(err, store.ErrNotFound) {
			return v, err
		}
	}
}

func (m *manager) TakeOver(ctx context.Context, name string, force bool) (taken control.TakenOver, err error) {
	taken.Volume, err = m.onMigrator(ctx, name, func(y *migrator) error {
		if !y.LocalRecord().Migratable() && y.lost.Load() == nil {
			return fault.Invalid.Errorf(`volume %q does not travel; "vhost-dedup volume receive" makes a copy of one that does`, name)
		}
		if _, err := y.Refresh(ctx); err != nil {
			return advice.Store(err)
		}
		want := ownership.Want{Take: true, Force: force, Seizing: func(d store.Ownership) { taken.Lost = y.LocalRecord().Loss(d) }}
		y.kept.Store(new(""))
		err := y.await(ctx, want, takePatience)
		if err == nil {
			taken.Kept = *y.kept.Load()
			y.End()
			_ = y.TellFilled(ctx) // a daemon would soon; it only spares the old host's deletion --force
			if force {
				return advice.Store(y.Dismiss(ctx))
			}
			return nil
		}
		withdrawing, cancel := context.WithTimeout(m.working, storeTimeout)
		defer cancel()
		_ = y.Withdraw(withdrawing) // an offer that nobody takes is taken back when its owner needs it
		if away, is := errors.AsType[ownership.AwayError](err); is && !away.Here() && !away.Ended() && !away.MayHaveMoved() && !force {
			return fault.Conflict.Errorf("%s has not handed volume %q over: a VM has it there, or that host is down or still pushing; "+
				"if it is dead, and stays so until this command ends, add --force, which loses %s", away.Ownership.Owner.Name, name, away.Loss(away.Ownership))
		}
		return err
	})
	if err == nil && taken.Lost != "" {
		m.log.Warn("volume taken over", zap.String("volume", name), zap.String("lost", taken.Lost))
	}
	return taken, err
}

func (m *manager) EndMigration(ctx context.Context, name string, force bool) (stayed control.MigrationEnded, err error) {
	stayed.Volume, err = m.onMigrator(ctx, name, func(y *migrator) error {
		lost := y.lost.Load()
		if lost != nil && !force {
			return fault.Damaged.Wrap(*lost)
		}
		untold, err := y.Stay(ctx, force)
		switch {
		case err != nil && force:
			return y.explain(err)
		case err != nil:
			return y.explainOr(err, explainStay)
		case lost != nil:
			stayed.NotifyError = "its papers could not be read"
		case untold != nil:
			stayed.NotifyError = untold.Error()
		}
		y.lost.Store(nil)
		m.stores.Sweep()
		return nil
	})
	if err == nil && stayed.NotifyError != "" {
		m.log.Warn("volume kept by force, and no other host knows", zap.String("volume", name), zap.String("cause", stayed.NotifyError))
	}
	return stayed, err
}

// explainStay adds the way round a store that fails an owner who had no doubts so far.
func explainStay(err error) error {
	return fmt.Errorf("%w; --force does without the store", advice.Store(err))
}

func (y *migrator) describe() control.MigrationState {
	p := y.LocalRecord()
	if !p.Migratable() {
		return control.MigrationState{Stale: y.lost.Load() != nil}
	}
	away := y.Away(p)
	w := control.MigrationState{MigratesAs: p.Name, MigratesAsAlias: p.Name, Stale: !p.Here(), PoolCopied: p.MayHaveMoved(), Ended: away.Ended()}
	if !away.NameReused {
		w.Owner, w.Sent = p.Ownership.Owner.Name, p.Ownership.Saved
	}
	return w
}
