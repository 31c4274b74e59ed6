package rig

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/testbed"
)

// WithBed calls use with a scratch directory under dir, and then ends all that
// was started in it. An error gets the logs, unless a signal caused it.
func WithBed(ctx context.Context, dir string, use func(*testbed.Bed) error) (err error) {
	bed, err := testbed.New(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bed.Close()) }()
	if err := use(bed); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w\n%s", err, bed.Report())
	}
	return ctx.Err()
}

// A Daemon is a test bed's, with what benchmarks ask of one.
type Daemon struct{ *testbed.Daemon }

// PID returns the process id of the running serve.
func (d Daemon) PID() int { return d.Process().PID() }

// Client talks to the control socket, which disturbs a measurement less than a command.
func (d Daemon) Client() control.Client { return control.NewClient(d.RunPath("control")) }

// Stats returns the running daemon's statistics.
func (d Daemon) Stats(ctx context.Context) (control.Stats, error) { return d.Client().Stats(ctx) }

// Volume runs a subcommand of `volume`.
func (d Daemon) Volume(ctx context.Context, args ...string) error {
	_, err := d.Run(ctx, append([]string{"volume"}, args...)...)
	return err
}

// Await waits until the statistics satisfy holds.
func (d Daemon) Await(ctx context.Context, what string, limit time.Duration, holds func(control.Stats) bool) error {
	return Poll(ctx, what, 20*time.Millisecond, limit, func() (bool, error) {
		stats, err := d.Stats(ctx)
		return holds(stats), err
	})
}

// AwaitIndex waits until the daemon knows its stored blocks.
func (d Daemon) AwaitIndex(ctx context.Context, limit time.Duration) error {
	return d.Await(ctx, "the index", limit, func(s control.Stats) bool { return s.IndexReady })
}

// AwaitAgents waits until exactly n agents are connected.
func (d Daemon) AwaitAgents(ctx context.Context, n int64) error {
	return d.Await(ctx, fmt.Sprint(n, " agents"), time.Minute, func(s control.Stats) bool { return s.Agents == n })
}

// Destroy stops the daemon and deletes its pool. Start then makes a new one.
func (d Daemon) Destroy() error { return errors.Join(d.Stop(), os.RemoveAll(d.Pool)) }

// HostBytes returns the space that the pool takes on the host's filesystem.
func (d Daemon) HostBytes() (total int64, err error) {
	err = filepath.WalkDir(d.Pool, func(path string, _ fs.DirEntry, err error) error {
		var st syscall.Stat_t
		if err != nil {
			return err
		}
		if err := syscall.Lstat(path, &st); err != nil && !errors.Is(err, fs.ErrNotExist) { // a running daemon deletes files
			return err
		}
		total += st.Blocks * 512
		return nil
	})
	return total, err
}
