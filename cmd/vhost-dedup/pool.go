package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/term"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/privilege"
)

// pool returns the absolute path of the pool.
func (a *app) pool() (string, error) {
	if a.poolFlag == "" {
		return layout.DefaultPool()
	}
	return filepath.Abs(a.poolFlag)
}

// layout returns where the pool's latest daemon put its sockets.
func (a *app) layout() (layout.Layout, layout.Daemon, error) {
	pool, err := a.pool()
	if err != nil {
		return layout.Layout{}, layout.Daemon{}, err
	}
	return layout.Find(pool)
}

// refuseOwnFile fails if writing to path would harm this pool or another.
func (a *app) refuseOwnFile(path string) error {
	pool, err := a.pool()
	if err != nil {
		return err
	}
	return layout.RefusePoolFile(pool, path)
}

// asOwner is how a command gets at its pool. While do runs, root acts as the
// pool's owner in the whole process, so the user's files must be open already.
func (a *app) asOwner(do func(daemon.Access) error) error {
	pool, err := a.pool()
	if err != nil {
		return err
	}
	access := daemon.Access{Pool: pool, Waiting: func() {
		notef("waiting for another process to finish with pool %q", pool)
		if a.whileWaiting != nil {
			a.whileWaiting()
		}
	}}
	access.Outage = func(store string, cause error) {
		notef("store %s does not answer, and is tried again: %q", store, strings.TrimPrefix(cause.Error(), "store "+store+": "))
	}
	err = privilege.AsOwner(pool, func() error { return do(access) })
	if errors.Is(err, dedup.ErrNoPool) {
		err = fmt.Errorf("%w%s", err, a.serviceHint(pool))
	}
	return err
}

// serviceHint continues a sentence about the default pool, if the user may have
// meant the service's.
func (a *app) serviceHint(pool string) string {
	service, err := layout.ReadService(layout.ServiceSettings)
	if err != nil || a.poolFlag != "" || service.Pool == pool {
		return ""
	}
	if _, err := os.Stat(service.Pool); errors.Is(err, os.ErrNotExist) {
		return ""
	}
	return fmt.Sprintf("; for the service's pool, %q, use sudo", service.Pool)
}

// with calls do with the client of an existing pool.
func (a *app) with(ctx context.Context, do func(control.Client) error) error {
	return a.asOwner(func(access daemon.Access) error { return access.With(ctx, do) })
}

// withNew is with, but makes the pool if there is none, and says so: its name
// may have been mistyped.
func (a *app) withNew(ctx context.Context, do func(control.Client) error) error {
	return a.asOwner(func(access daemon.Access) error {
		if service, _ := layout.ReadService(layout.ServiceSettings); a.poolFlag == "" && service.Placed && service.Pool == access.Pool {
			err := access.With(ctx, do)
			if errors.Is(err, dedup.ErrNoPool) {
				return fault.NotFound.Errorf("the service has yet to make its pool %q as %s says; start it with \"systemctl restart vhost-dedup\"",
					service.Pool, layout.ServiceSettings)
			}
			return err
		}
		// A person is told in time to interrupt. A script's error stays one line.
		var news string
		access.Made = func() {
			news = fmt.Sprintf("made a new pool in %q%s", access.Pool, a.serviceHint(access.Pool))
			if term.IsTerminal(int(os.Stderr.Fd())) {
				notef("%s", news)
				news = ""
			}
		}
		err := access.With(ctx, do)
		if news != "" && err != nil && ctx.Err() == nil {
			return fmt.Errorf("%w (%s)", err, news)
		} else if news != "" {
			notef("%s", news)
		}
		return err
	})
}

// A connector is app.with or app.withNew.
type connector = func(context.Context, func(control.Client) error) error

// ask makes one call to the pool, about the named volume if its route takes one.
func ask[In, Out any](ctx context.Context, with connector, route *control.Route[In, Out], name string, in In) (out Out, err error) {
	err = with(ctx, func(c control.Client) (err error) {
		out, err = route.Call(ctx, c, name, in)
		return err
	})
	return out, err
}

// await is ask for a long job, whose progress it shows under a title.
func await[In, Out any](ctx context.Context, with connector, title string, route *control.Route[In, Out], name string, in In) (out Out, err error) {
	progress := report.NewProgress(os.Stderr, title)
	defer progress.Close()
	err = with(ctx, func(c control.Client) (err error) {
		out, err = route.Watch(ctx, c, name, in, progress.Set)
		return err
	})
	return out, err
}

func (a *app) volume(ctx context.Context, name string) (control.Volume, error) {
	return ask(ctx, a.with, control.GetVolume, name, control.None{})
}
