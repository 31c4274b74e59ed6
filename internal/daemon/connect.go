package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/layout"
)

// A pool has one user at a time: a daemon, or a command that found no daemon.
// A command is waited for, since it will finish. A daemon is talked to, and is
// waited for only while it may be starting or stopping.
const (
	pollInterval  = 20 * time.Millisecond
	quietWait     = time.Second // before the user is told that we wait
	exitGrace     = time.Second // for a daemon that was just told to stop
	startupWindow = time.Minute // for a daemon to open its control socket

	// A script's "serve --data DEV &" is often followed at once by "volume
	// create". The daemon gets this long to be the one that makes the pool.
	headStart = 500 * time.Millisecond
)

// Access says how a command gets at a pool.
type Access struct {
	Pool    string
	Create  bool   // make the pool if there is none
	Waiting func() // called once if another command keeps the pool for long
}

// With calls do with the pool's Service: its daemon if it has one, or else the
// pool itself, opened for the length of the call. If the daemon leaves before a
// call reaches it, do runs again, so only its last call may change anything.
func (a Access) With(ctx context.Context, do func(control.Service) error) error {
	began := time.Now()
	var silentSince time.Time
	return whileInUse(ctx, a.Waiting, func() error {
		place, daemon, err := layout.Find(a.Pool)
		switch {
		case err != nil:
			return err
		case !daemon.Alive:
			create := a.Create && time.Since(began) > headStart
			if err := offline(place, daemon.Policy, create, do); create || !a.Create || !errors.Is(err, dedup.ErrNoPool) {
				return err
			}
		case layout.Listening(place.Control()):
			// If it has stopped listening since, it is on its way out.
			if err := do(control.NewClient(place.Control())); !errors.Is(err, control.ErrUnreachable) || layout.Listening(place.Control()) {
				return err
			}
		case silentSince.IsZero():
			silentSince = time.Now()
		case time.Since(silentSince) > startupWindow:
			return fmt.Errorf("the daemon (pid %d) has no control socket at %q; restart it", daemon.PID, place.Control())
		}
		return dedup.ErrInUse // so try again
	})
}

func offline(place layout.Layout, policy layout.Policy, create bool, do func(control.Service) error) error {
	return asOwner(place.Pool, func() error {
		options := poolOptions(policy)
		options.Create = create
		pool, err := dedup.Open(place.Pool, options)
		if err != nil {
			return explainOpen(place.Pool, err)
		}
		m := newManager(pool, cache.New(cache.Off, pool.Fingerprint), place, nil)
		if err = m.adoptVolumes(); err == nil {
			err = do(m)
		}
		return errors.Join(err, m.close(), pool.Close())
	})
}

// Check verifies the pool, which no daemon may be serving.
func (a Access) Check(ctx context.Context, options dedup.CheckOptions) (report dedup.CheckReport, err error) {
	err = whileInUse(ctx, a.Waiting, func() error {
		_, daemon, err := layout.Find(a.Pool)
		if err != nil {
			return err
		}
		if daemon.Alive {
			return fault.Conflict.Errorf("pool %q is in use by a daemon (pid %d); stop it first, which only pauses its guests", a.Pool, daemon.PID)
		}
		options.Memory = daemon.Memory
		return asOwner(a.Pool, func() (err error) {
			report, err = dedup.Check(ctx, a.Pool, options)
			return explainOpen(a.Pool, err)
		})
	})
	return report, err
}

func asOwner(pool string, do func() error) error {
	restore, err := layout.ActAsOwner(pool)
	if err != nil {
		return err
	}
	return errors.Join(do(), restore())
}

func poolOptions(policy layout.Policy) dedup.Options {
	return dedup.Options{Memory: policy.Memory, MaxData: policy.MaxData, VerifyDuplicates: policy.VerifyDuplicates}
}

// whileInUse repeats attempt for as long as it finds the pool in use.
func whileInUse(ctx context.Context, waiting func(), attempt func() error) error {
	for start := time.Now(); ; {
		if err := attempt(); !errors.Is(err, dedup.ErrInUse) {
			return err
		}
		if waiting != nil && time.Since(start) > quietWait {
			waiting()
			waiting = nil
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}

// awaitExit fails unless the pool has no daemon, or its daemon is just leaving.
func awaitExit(ctx context.Context, pool string) error {
	for start := time.Now(); ; {
		place, daemon, err := layout.Find(pool)
		if err != nil || !daemon.Alive {
			return err
		}
		// A daemon closes its control socket first, and may then need a while
		// to write out its metadata.
		if waited := time.Since(start); waited > startupWindow || waited > exitGrace && layout.Listening(place.Control()) {
			return fault.Conflict.Errorf("pool %q is in use by another daemon (pid %d); stop that one, or choose another --pool", pool, daemon.PID)
		}
		if err := pause(ctx); err != nil {
			return err
		}
	}
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pollInterval):
		return nil
	}
}

// explainOpen adds the remedies that only the command line knows.
func explainOpen(pool string, err error) error {
	switch {
	case errors.Is(err, dedup.ErrNoPool):
		return fault.NotFound.Errorf("%s: %w; \"vhost-dedup serve\" or \"volume create\" makes one, and --pool names another", pool, dedup.ErrNoPool)
	case errors.Is(err, fs.ErrPermission) && os.Getuid() != os.Geteuid():
		return fmt.Errorf("%w; user %d owns the pool, and needs access to all of it, data included", err, os.Geteuid())
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; run this as a user who may, or choose another --pool", err)
	}
	return classify(err)
}

// classify gives the pool's errors their kinds.
func classify(err error) error {
	for cause, kind := range map[error]fault.Kind{
		dedup.ErrNotFound: fault.NotFound,
		dedup.ErrExists:   fault.Conflict,
		dedup.ErrInvalid:  fault.Invalid,
		dedup.ErrNoSpace:  fault.NoSpace,
		dedup.ErrDamaged:  fault.Damaged,
	} {
		if errors.Is(err, cause) {
			return kind.Wrap(err)
		}
	}
	return err
}
