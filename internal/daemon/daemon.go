// Package daemon assembles a pool, the cache and their sockets into the running
// daemon, and gives commands the same volume operations when none runs.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/version"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/daemon/hintserver"
	"vhost-dedup/internal/daemon/metrics"
	"vhost-dedup/internal/daemon/vhostblk"
	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/layout"
)

// Every volume's event loop has a thread to itself. With spare processors in
// Go's scheduler the kernel shares the cores between them, and is fairer.
const spareProcessors = 16

// Config is what "vhost-dedup serve" is told.
type Config struct {
	layout.Layout
	layout.Policy
	Data          string // where a new pool keeps its data; empty for a file in the pool
	Force         bool   // use Data even if it holds something else
	Adopt         bool   // use data that does not match the pool's directory
	Cache         cache.Mode
	HostCache     int64         // as in dedup.Options
	WaitWhenFull  bool          // as in attach.Options
	Metrics       string        // the TCP address for Prometheus; empty for none
	StatsInterval time.Duration // between metrics lines; 0 for none
	Log           *zap.Logger
	Made          func() // told if the pool is a new one
}

// Daemon is one run of "vhost-dedup serve".
type Daemon struct {
	Config
	group        layout.Group
	proven       layout.Settings
	scrapes      net.Listener // nil unless asked for and available
	hostAgents   net.Listener // nil unless asked for
	announcement *layout.Announcement
	stores       *backup.Stores // set with the pool

	failed chan error     // the first server that stops by itself says why here
	undo   []func() error // in the order of start-up
}

// Prepare checks what it can without touching the pool, and opens the network's
// ports. Those may need more privilege than Serve, which must follow.
func Prepare(ctx context.Context, config Config) (*Daemon, error) {
	d := &Daemon{Config: config, failed: make(chan error, 1)}
	if err := d.prepare(ctx); err != nil {
		return nil, errors.Join(blameSetting(err), d.unwind())
	}
	return d, nil
}

func (d *Daemon) prepare(ctx context.Context) (err error) {
	if d.group, err = layout.LookupGroup(d.SocketGroup); err != nil {
		return err
	}
	if err := layout.CheckSocketPath(d.Agent(hint.DefaultPort)); err != nil {
		return err
	}
	if d.Data != "" && !layout.IsPool(d.Pool) { // an existing pool knows its data by the label
		if err := layout.RefuseAsData(d.Pool, d.Data); err != nil {
			return err
		}
	}
	// The daemon before this one may still hold the ports.
	if err := awaitExit(ctx, d.Pool, d.logWaiting); err != nil {
		return err
	}
	_, last, err := layout.Find(d.Pool)
	if err != nil {
		return err
	}
	d.proven = last.Proven
	return d.listenOnNetwork(ctx)
}

func (d *Daemon) logWaiting() { d.Log.Info("waiting for another process to finish with the pool") }

// Serve serves the pool until ctx ends. Stopping finishes the requests under way
// and tells guests nothing: they wait for the next daemon.
func (d *Daemon) Serve(ctx context.Context) error {
	runtime.GOMAXPROCS(runtime.NumCPU() + spareProcessors)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	err := d.start(ctx)
	if err == nil {
		notify(d.Log, systemd.SdNotifyReady)
		select {
		case <-ctx.Done():
		case err = <-d.failed:
		}
		notify(d.Log, systemd.SdNotifyStopping)
		d.Log.Info("stopping; guests pause until the daemon is back")
	}
	return errors.Join(err, d.unwind())
}

func (d *Daemon) unwind() (err error) {
	for _, undo := range slices.Backward(d.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func notify(log *zap.Logger, state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		log.Warn("cannot notify systemd", zap.Error(err))
	}
}

func (d *Daemon) atExit(undo func() error) { d.undo = append(d.undo, undo) }

// start opens the control socket last, so that whoever sees that socket finds
// all the others.
func (d *Daemon) start(ctx context.Context) error {
	pool, err := d.takePool(ctx)
	if err != nil {
		return err
	}
	pages := cache.New(d.Cache, pool.Fingerprint)
	hints := hintserver.New(pages, d.Log)
	m := newManager(pool, d.stores, pages, d.Layout, &serving{sockets: vhostblk.NewSockets(d.group, d.Log), hints: hints, mode: d.Cache, memory: d.Memory, waitWhenFull: d.WaitWhenFull, since: time.Now(), log: d.Log})
	d.atExit(m.close)
	d.atExit(m.retireLenders)
	d.atExit(func() error { hints.Close(); return nil })
	if err := m.adoptVolumes(); err != nil {
		return blameSetting(err)
	}
	if err := m.serveNBD(d.group); err != nil {
		return blameSetting(err)
	}
	agents, err := layout.Listen(d.Agent(hint.DefaultPort), d.group)
	if err != nil {
		return blameSetting(err)
	}
	for _, listener := range []net.Listener{agents, d.hostAgents} {
		if listener != nil {
			d.spawn("take agents", func() error { return hints.Serve(listener) })
		}
	}
	if d.Metrics != "" {
		d.serveMetrics(ctx, m)
	}
	if d.StatsInterval > 0 {
		d.atExit(metrics.StartLog(d.Log, d.StatsInterval, m.stats).Close)
	}
	stats := m.poolStats()
	d.Log.Info("ready", zap.String("pool", d.Pool), zap.String("sockets", d.Run()), zap.Int64("volumes", stats.VolumeCount),
		zap.Int64("memory_bytes", d.Memory), zap.Bool("auto_memory", d.AutoMemory),
		zap.Stringer("cache", d.Cache), zap.Int64("host_cache_bytes", stats.HostCacheBytes), zap.Bool("compression", !d.Uncompressed),
		zap.String("io_engine", stats.IOEngine), zap.Bool("direct_io", stats.DirectIO),
		zap.String("version", version.String()))
	if err := d.serveCommands(m); err != nil {
		return err
	}
	// A record that lags costs a command its wait, and must cost guests nothing.
	d.atExit(func() error { d.warnOf(d.announcement.Stopping()); return nil })
	d.warnOf(d.announcement.Serving(layout.Settings{Data: d.Data, Metrics: d.Metrics}))
	return nil
}

func (d *Daemon) warnOf(err error) {
	if err != nil {
		d.Log.Warn("cannot keep the daemon's record up to date", zap.Error(err))
	}
}

// takePool takes the three locks. The record's is taken last, so that commands
// never learn of a run directory that is unfit. It is also given up last, since
// the next daemon waits for that one.
func (d *Daemon) takePool(ctx context.Context) (*dedup.Pool, error) {
	d.atExit(func() error {
		if d.announcement == nil {
			return nil
		}
		return d.announcement.Close()
	})
	pool, err := d.openPool(ctx)
	if err != nil {
		return nil, err
	}
	d.atExit(func() error { d.stores.Close(); return nil })
	d.atExit(pool.Close)
	if err = d.claimRunDir(); err == nil {
		d.announcement, err = d.Announce(d.Policy, d.proven)
	}
	return pool, blameSetting(err)
}

func (d *Daemon) openPool(ctx context.Context) (pool *dedup.Pool, err error) {
	options := poolOptions(d.Policy)
	options.Create, options.Data, options.Force, options.Adopt, options.Log = true, d.Data, d.Force, d.Adopt, d.Log
	options.HostCache = d.HostCache
	var existed bool
	err = awaitTurn(ctx, d.logWaiting, func() error {
		if err := awaitExit(ctx, d.Pool, nil); err != nil {
			return err
		}
		existed = layout.IsPool(d.Pool)
		pool, d.stores, err = openWithStores(options, backup.Options{Dir: d.Pool})
		return openFailure(d.Pool, err)
	})
	switch newData := d.Data != d.proven.Data; {
	case err == nil:
		if !existed {
			d.Made()
		}
		return pool, nil
	case ctx.Err() != nil, existed && !newData && liesOutside(d.Pool, err):
		return nil, err // a disk can be late at boot, so another start may succeed
	case newData && d.Data != "" && fault.KindOf(err) == fault.Failed:
		return nil, fault.Invalid.Wrap(err)
	default:
		return nil, blameSetting(err)
	}
}

// claimRunDir takes the run directory from whichever daemon had it last.
func (d *Daemon) claimRunDir() error {
	barred, err := d.MakeRunDir(d.group)
	if err != nil {
		return err
	}
	if barred != "" {
		d.Log.Warn("the socket group cannot enter a directory on the way to the sockets; let it in, or choose another --run-dir",
			zap.String("directory", barred))
	}
	lock, err := lockDirectory(d.Run())
	if err != nil {
		return err
	}
	d.atExit(lock.Close)
	return layout.RemoveStale(d.Control())
}

func lockDirectory(path string) (io.Closer, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = dir.Close()
		return nil, fault.Conflict.Errorf("another pool's daemon has its sockets in %q (%w); give each pool a --run-dir of its own", path, err)
	}
	return dir, nil
}

// spawn runs a server that returns nil once it is told to stop.
func (d *Daemon) spawn(job string, serve func() error) {
	go func() {
		if err := serve(); err != nil {
			select {
			case d.failed <- fmt.Errorf("%s: %w", job, err):
			default:
			}
		}
	}()
}

// liesOutside reports whether err is about a file that is not in the pool's
// directory, which can only be its data.
func liesOutside(pool string, err error) bool {
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return file.Path != pool && filepath.Dir(file.Path) != pool
	}
	return errors.Is(err, dedup.ErrDataMissing)
}

// settingFaults are the ways in which a path that a setting names can be unfit.
var settingFaults = []error{
	fs.ErrNotExist, fs.ErrPermission, unix.EROFS, unix.ENOTDIR, unix.EISDIR, unix.ELOOP, unix.ENAMETOOLONG,
	dedup.ErrWrongData, dedup.ErrDataNotBlank,
}

// blameSetting marks a failure to start as bad input if trying again would only
// repeat it. The service manager goes by the exit code.
func blameSetting(err error) error {
	for _, cause := range settingFaults {
		if errors.Is(err, cause) && fault.KindOf(err) == fault.Failed {
			return fault.Invalid.Wrap(err)
		}
	}
	return err
}
