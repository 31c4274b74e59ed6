package daemon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/layout"
)

// A pool has one user at a time, and two locks tell who that is:
//
//	pool's lock  record's lock  control socket  the user is
//	free         free                           nobody
//	held         free                           a command, or a daemon opening the pool
//	             held           listening       a daemon that takes commands
//	             held           closed          a daemon starting, stopping or dying
//
// The second and the last state end by themselves, so they are waited out,
// however long that takes.
var errBusy = errors.New("the pool is changing hands")

const (
	pollInterval = 20 * time.Millisecond // no call waits for two locks and a socket at once
	quietWait    = time.Second           // before the user is told that we wait

	// No lock can show a process that a script has just forked, or a signal that
	// it has just sent. These two allow for "serve --data DEV & volume create",
	// and for "kill $daemon; serve".
	headStart   = 500 * time.Millisecond
	signalGrace = time.Second
)

// awaitTurn repeats attempt for as long as it returns errBusy.
func awaitTurn(ctx context.Context, waiting func(), attempt func() error) error {
	for start := time.Now(); ; {
		if err := attempt(); !errors.Is(err, errBusy) {
			return err
		}
		if waiting != nil && time.Since(start) > quietWait {
			waiting()
			waiting = nil
		}
		if err := backoff.Sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}

// openFailure is what an attempt returns when it could not open the pool.
func openFailure(pool string, err error) error {
	if errors.Is(err, dedup.ErrInUse) {
		return errBusy
	}
	return advice.Open(pool, err)
}

// reach returns nil if a live daemon takes commands, errBusy if it is on its
// way in or out, and otherwise why it never will.
func reach(place layout.Layout, daemon layout.Daemon) error {
	cause := layout.Probe(place.Control())
	if cause == nil {
		return nil
	}
	// A killed daemon leaves its socket's file, which refuses connections.
	if !daemon.Serving || errors.Is(cause, unix.ECONNREFUSED) {
		return errBusy
	}
	// A daemon records that it stops before it removes its socket.
	if _, now, err := layout.Find(place.Pool); err != nil || now != daemon {
		return errBusy
	}
	return fmt.Errorf("the daemon (pid %d) has lost its control socket %q (%w); restart it", daemon.PID, place.Control(), cause)
}

// awaitExit fails unless the pool has no daemon, or its daemon is leaving.
func awaitExit(ctx context.Context, pool string, waiting func()) error {
	other, err := awaitSettled(ctx, pool, waiting)
	for deadline := time.Now().Add(signalGrace); err == nil && other.Alive; {
		lastChance := time.Now().After(deadline)
		if err := backoff.Sleep(ctx, pollInterval); err != nil {
			return err
		}
		if other, err = awaitSettled(ctx, pool, waiting); err == nil && other.Alive && lastChance {
			return fault.Conflict.Errorf("pool %q is in use by another daemon (pid %d); stop that one, or choose another --pool", pool, other.PID)
		}
	}
	return err
}

// awaitSettled returns the pool's latest daemon once that is gone, or is neither
// coming nor going.
func awaitSettled(ctx context.Context, pool string, waiting func()) (daemon layout.Daemon, err error) {
	err = awaitTurn(ctx, waiting, func() (err error) {
		var place layout.Layout
		if place, daemon, err = layout.Find(pool); err != nil || !daemon.Alive {
			return err
		}
		if err := reach(place, daemon); errors.Is(err, errBusy) || err == nil && !answers(ctx, place) {
			return errBusy
		}
		return nil
	})
	return daemon, err
}

// answers shows that a daemon is running, and so has had the chance to see a
// signal. The kernel keeps the socket of a stalled or dying one listening.
func answers(ctx context.Context, place layout.Layout) bool {
	ctx, cancel := context.WithTimeout(ctx, quietWait)
	defer cancel()
	_, err := control.NewClient(place.Control()).Volume(ctx, "any") // a list may take longer
	return err == nil || fault.KindOf(err) == fault.NotFound
}
