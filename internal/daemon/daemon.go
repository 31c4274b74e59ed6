// Package daemon assembles a pool, the cache and their sockets into the running
// daemon, and gives commands the same volume operations when none runs.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/mdlayher/vsock"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/internal/base/version"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/hintserver"
	"vhost-dedup/internal/daemon/metrics"
	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/layout"
)

const (
	// maxHTTPConnections bounds the control socket and the metrics address each.
	maxHTTPConnections = 64
	httpTimeout        = 30 * time.Second

	// Every volume's event loop has a thread to itself. With spare processors
	// in Go's scheduler the kernel shares the cores between them, and is fairer.
	spareProcessors = 16
)

// Config is what "vhost-dedup serve" is told.
type Config struct {
	layout.Layout
	layout.Policy
	Data          string // where a new pool keeps its data; empty for a file in the pool
	Force         bool   // use Data even if it holds something else
	Cache         cache.Mode
	Metrics       string        // the TCP address for Prometheus; empty for none
	StatsInterval time.Duration // between metrics lines; 0 for none
	Log           *zap.Logger
}

type daemon struct {
	Config
	failed chan error     // the first server that stops by itself says why here
	undo   []func() error // in the order of start-up
}

// Run serves the pool until ctx ends. Stopping finishes the requests under way
// and tells guests nothing: they wait for the next daemon.
func Run(ctx context.Context, config Config) error {
	runtime.GOMAXPROCS(runtime.NumCPU() + spareProcessors)
	d := &daemon{Config: config, failed: make(chan error, 1)}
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

func (d *daemon) atExit(undo func() error) { d.undo = append(d.undo, undo) }

// start checks what it can before it touches the pool, and opens the control
// socket last, so that whoever sees that socket finds all the others.
func (d *daemon) start(ctx context.Context) error {
	group, err := layout.LookupGroup(d.SocketGroup)
	if err != nil {
		return err
	}
	if err := layout.CheckSocketPath(d.Agent(hint.DefaultPort)); err != nil {
		return err
	}
	if _, other, err := layout.Find(d.Pool); err != nil {
		return err
	} else if other.Alive {
		if err := awaitExit(ctx, d.Pool); err != nil {
			return err
		}
	}
	scrapes, hostAgents, err := d.listenOnNetwork(ctx)
	if err != nil {
		return err
	}
	pool, err := d.openPool(ctx)
	if err != nil {
		return err
	}
	if err := d.claimRunDir(group); err != nil {
		return err
	}

	pages := cache.New(d.Cache, pool.Fingerprint)
	hints := hintserver.New(pages, d.Log)
	m := newManager(pool, pages, d.Layout, &serving{group: group, hints: hints, mode: d.Cache, since: time.Now(), log: d.Log})
	d.atExit(m.close)
	d.atExit(func() error { hints.Close(); return nil })
	if err := m.adoptVolumes(); err != nil {
		return err
	}
	agents, err := layout.Listen(d.Agent(hint.DefaultPort), group)
	if err != nil {
		return err
	}
	for _, listener := range []net.Listener{agents, hostAgents} {
		if listener != nil {
			d.spawn("take agents", func() error { return hints.Serve(listener) })
		}
	}
	if scrapes != nil {
		d.serveHTTP("serve metrics", scrapes, &http.Server{Handler: metrics.NewHandler(m.stats), WriteTimeout: httpTimeout})
		d.Log.Info("serving metrics", zap.String("url", "http://"+scrapes.Addr().String()+"/metrics"))
	}
	if d.StatsInterval > 0 {
		d.atExit(metrics.StartLog(d.Log, d.StatsInterval, m.stats).Close)
	}
	commands, err := layout.Listen(d.Control(), layout.Group{})
	if err != nil {
		return err
	}
	stats := m.stats()
	d.Log.Info("ready", zap.String("pool", d.Pool), zap.String("sockets", d.Run()), zap.Int("volumes", len(stats.Volumes)),
		zap.Stringer("cache", d.Cache), zap.String("io_engine", stats.IOEngine), zap.Bool("direct_io", stats.DirectIO),
		zap.String("version", version.String()))
	d.serveHTTP("take commands", commands, &http.Server{Handler: control.NewHandler(m)})
	return nil
}

// listenOnNetwork opens the listeners that were asked for; the others are nil.
func (d *daemon) listenOnNetwork(ctx context.Context) (scrapes, agents net.Listener, err error) {
	closeAtExit := func(listener net.Listener) {
		d.atExit(func() error { _ = listener.Close(); return nil }) // its server may have already
	}
	if d.Metrics != "" {
		if scrapes, err = new(net.ListenConfig).Listen(ctx, "tcp", d.Metrics); err != nil {
			return nil, nil, fmt.Errorf("--metrics: %w; give a free HOST:PORT, such as 127.0.0.1:9741", err)
		}
		closeAtExit(scrapes)
	}
	if d.VsockPort != 0 {
		if agents, err = vsock.ListenContextID(unix.VMADDR_CID_ANY, d.VsockPort, nil); err != nil {
			return nil, nil, fmt.Errorf("--vsock-port: %w; load the vhost_vsock module and choose a free port, or use \"vhost-dedup vsock-bridge\" instead", err)
		}
		closeAtExit(agents)
	}
	return scrapes, agents, nil
}

func (d *daemon) openPool(ctx context.Context) (*dedup.Pool, error) {
	restore, err := layout.ActAsOwner(d.Pool)
	if err != nil {
		return nil, err
	}
	d.atExit(restore)
	options := poolOptions(d.Policy)
	options.Create, options.Data, options.Force, options.Log = true, d.Data, d.Force, d.Log

	var pool *dedup.Pool
	err = whileInUse(ctx, func() { d.Log.Info("waiting for a command to finish with the pool") }, func() (err error) {
		if err := awaitExit(ctx, d.Pool); err != nil {
			return err
		}
		pool, err = dedup.Open(d.Pool, options)
		return err
	})
	if err != nil {
		return nil, explainOpen(d.Pool, err)
	}
	announcement, err := d.Announce(d.Policy)
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	d.atExit(announcement.Close)
	d.atExit(pool.Close)
	return pool, nil
}

// claimRunDir takes the run directory from whichever daemon had it last.
func (d *daemon) claimRunDir(group layout.Group) error {
	barred, err := d.MakeRunDir(group)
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
func (d *daemon) spawn(job string, serve func() error) {
	go func() {
		if err := serve(); err != nil {
			select {
			case d.failed <- fmt.Errorf("%s: %w", job, err):
			default:
			}
		}
	}()
}

func (d *daemon) serveHTTP(job string, listener net.Listener, server *http.Server) {
	server.ReadHeaderTimeout, server.IdleTimeout, server.MaxHeaderBytes = httpTimeout, httpTimeout, 16<<10
	server.ErrorLog = zap.NewStdLog(ratelog.New(d.Log))
	d.atExit(server.Close)
	d.spawn(job, func() error {
		if err := server.Serve(netutil.LimitListener(listener, maxHTTPConnections)); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
}
