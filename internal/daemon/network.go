package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/mdlayher/vsock"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/metrics"
	"vhost-dedup/internal/layout"
)

const (
	// maxHTTPConnections bounds the control socket and the metrics address each.
	// Under a low limit on descriptors they get fewer.
	maxHTTPConnections = 64
	httpTimeout        = 30 * time.Second

	// answerTimeout is how long a stopping daemon tries to deliver the answers to
	// commands that it has finished.
	answerTimeout = 2 * time.Second
	// rebindInterval separates the tries for a metrics address that is not free.
	rebindInterval = time.Second
	// acceptRetry is the pause after a failed accept.
	acceptRetry = 100 * time.Millisecond
)

// listenOnNetwork opens the listeners that were asked for.
func (d *Daemon) listenOnNetwork(ctx context.Context) error {
	if d.Metrics != "" {
		switch listener, err := d.listenForScrapes(ctx); {
		case err == nil:
			d.scrapes = d.closeAtExit(listener)
		case d.Metrics == d.proven.Metrics:
			// At boot the network may be late. Guests must not wait for it.
			d.Log.Warn("cannot serve metrics until their address is available", zap.Error(err))
		default:
			return badAddress(fmt.Errorf("--metrics: %w; give a free HOST:PORT of this machine, such as 127.0.0.1:9741", err))
		}
	}
	if d.VsockPort != 0 {
		listener, err := vsock.ListenContextID(unix.VMADDR_CID_ANY, d.VsockPort, nil)
		if err != nil {
			return badAddress(fmt.Errorf("--vsock-port: %w; load the vhost_vsock module and choose a free port, or use \"vhost-dedup vsock-bridge\" instead", err))
		}
		d.hostAgents = d.closeAtExit(listener)
	}
	return nil
}

func (d *Daemon) listenForScrapes(ctx context.Context) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", d.Metrics)
}

func badAddress(err error) error {
	if errors.Is(err, unix.EADDRINUSE) {
		return fault.Conflict.Wrap(err)
	}
	return fault.Invalid.Wrap(err)
}

func (d *Daemon) closeAtExit(listener net.Listener) net.Listener {
	d.atExit(func() error { _ = listener.Close(); return nil }) // its server may have already
	return listener
}

func (d *Daemon) serveMetrics(ctx context.Context, m *manager) {
	server := d.newHTTPServer(metrics.NewHandler(m.stats))
	server.WriteTimeout = httpTimeout
	d.atExit(server.Close)
	serve := func(listener net.Listener) {
		d.Log.Info("serving metrics", zap.String("url", "http://"+listener.Addr().String()+"/metrics"))
		d.serveHTTP("serve metrics", listener, server)
	}
	if d.scrapes != nil {
		serve(d.scrapes)
		return
	}
	go func() {
		for backoff.Sleep(ctx, rebindInterval) == nil {
			if listener, err := d.listenForScrapes(ctx); err == nil {
				serve(listener)
				return
			}
		}
	}()
}

// serveCommands opens the control socket. At exit it cuts transfers short, and
// lets every other command that has begun end and get its answer.
func (d *Daemon) serveCommands(m *manager) error {
	listener, err := layout.Listen(d.Control(), layout.Group{})
	if err != nil {
		return err
	}
	server := d.newHTTPServer(control.NewHandler(m))
	server.BaseContext = func(net.Listener) context.Context { return m.working }
	d.serveHTTP("take commands", d.closeAtExit(listener), server)
	d.atExit(func() error {
		answering, giveUp := context.WithCancel(context.Background())
		defer giveUp()
		go func() {
			m.interrupt()
			_ = backoff.Sleep(answering, answerTimeout)
			giveUp()
		}()
		_ = server.Shutdown(answering) // Close drops the clients that are left
		return server.Close()
	})
	return nil
}

func (d *Daemon) newHTTPServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler: handler, ReadHeaderTimeout: httpTimeout, IdleTimeout: httpTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: zap.NewStdLog(ratelog.New(d.Log)),
	}
}

func (d *Daemon) serveHTTP(job string, listener net.Listener, server *http.Server) {
	d.spawn(job, func() error {
		limited := netutil.LimitListener(retryingListener{listener, ratelog.New(d.Log)}, descriptors.Current().Clients(maxHTTPConnections))
		if err := server.Serve(limited); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
}

// A retryingListener fails only once it is closed. An HTTP server would give up when
// the kernel lacks memory for a socket, and that would stop the daemon.
type retryingListener struct {
	net.Listener
	log *zap.Logger
}

func (l retryingListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return conn, err
		}
		l.log.Warn("cannot accept a client, and will try again", zap.Stringer("address", l.Addr()), zap.Error(descriptors.Explain(err)))
		time.Sleep(acceptRetry)
	}
}
