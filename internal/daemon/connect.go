package daemon

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/layout"
)

// Access says how a command gets at a pool.
type Access struct {
	Pool    string
	Made    func() // if set, a pool is made where there is none, and this is told
	Waiting func() // called once if another process keeps the pool for long
	// Outage, if set, is told when a stopped pool's store ceases to answer.
	Outage func(store string, cause error)
}

// With calls do with a client of the pool's daemon if it has one, or else of the
// pool itself, opened for the length of the call. If the daemon leaves before a
// call reaches it, do runs again, so only its last call may change anything.
func (a Access) With(ctx context.Context, do func(control.Client) error) error {
	if a.Made != nil && !layout.IsPool(a.Pool) {
		if err := backoff.Sleep(ctx, headStart); err != nil {
			return err
		}
	}
	return awaitTurn(ctx, a.Waiting, func() error {
		place, daemon, err := layout.Find(a.Pool)
		if err != nil {
			return err
		}
		if !daemon.Alive {
			return a.offline(ctx, place, daemon.Policy, do)
		}
		if err := reach(place, daemon); err != nil {
			return err
		}
		err = do(control.NewClient(place.Control()))
		if errors.Is(err, control.ErrUnreachable) && (errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED)) {
			return errBusy
		}
		return err
	})
}

// readAheadBytes is the host cache of a command. It reads most blocks once, and
// needs room only for those that are read ahead.
const readAheadBytes = 64 << 20

func (a Access) offline(ctx context.Context, place layout.Layout, policy layout.Policy, do func(control.Client) error) error {
	policy.Memory = commandMemory(policy)
	options := poolOptions(policy)
	options.Create, options.HostCache = a.Made != nil, min(readAheadBytes, cmp.Or(policy.Memory, dedup.DefaultMemory))
	existed := layout.IsPool(a.Pool)
	pool, stores, err := openWithStores(options, backup.Options{Dir: a.Pool, Outage: a.Outage})
	if err != nil {
		return openFailure(a.Pool, err)
	}
	defer stores.Close()
	if options.Create && !existed {
		a.Made()
	}
	m := newManager(pool, stores, cache.New(cache.Off, pool.Fingerprint), place, nil)
	if err = m.adoptVolumes(); err == nil {
		defer context.AfterFunc(ctx, m.interrupt)() // close waits for what is freed in the background
		err = do(control.Local(m))
		stores.Settle(ctx)
	}
	return errors.Join(err, m.close(), advice.Explain(pool.Close()))
}

// Check verifies the pool, which no daemon may be serving.
func (a Access) Check(ctx context.Context, options dedup.CheckOptions) (control.Findings, error) {
	var report dedup.CheckReport
	err := awaitTurn(ctx, a.Waiting, func() error {
		place, daemon, err := layout.Find(a.Pool)
		switch {
		case err != nil:
			return err
		case daemon.Alive && errors.Is(reach(place, daemon), errBusy):
			return errBusy
		case daemon.Alive:
			return fault.Conflict.Errorf("pool %q is in use by a daemon (pid %d); stop it first, which only pauses its guests, or run \"vhost-dedup scrub\"", a.Pool, daemon.PID)
		}
		options.Memory = commandMemory(daemon.Policy)
		stores := backup.New(backup.Options{Dir: a.Pool, Memory: options.Memory, Outage: a.Outage})
		defer stores.Close()
		options.Backups = stores
		report, err = dedup.Check(ctx, a.Pool, options)
		if options.Repair && errors.Is(err, dedup.ErrDamaged) { // the usual remedy has just failed
			return fault.Damaged.Errorf("%w; restore the pool from a backup", err)
		}
		return openFailure(a.Pool, err)
	})
	return findings(report), err
}

func poolOptions(policy layout.Policy) dedup.Options {
	return dedup.Options{
		Memory: policy.Memory, MaxData: policy.MaxData, VerifyDuplicates: policy.VerifyDuplicates, Compress: !policy.Uncompressed,
		Advice: advice.Remedy,
	}
}
